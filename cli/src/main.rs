//! The `staircase` command.

fn main() -> std::process::ExitCode {
    staircase_cli::main()
}
