//! The `staircase` command, built again for the tests.

fn main() -> std::process::ExitCode {
    staircase_cli::main()
}
