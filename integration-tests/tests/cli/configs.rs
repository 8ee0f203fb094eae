//! Config files as people save them, and the command's own help.

use staircase_integration_tests::Processes;

use crate::staircase;

#[test]
fn files_load_as_editors_save_them_or_the_cause_is_named() {
    let cluster = Processes::start(staircase());
    let cli = &cluster.cli;
    cli.pipe("put name", b"secret").ok();
    for file in ["cluster/client.toml", "cluster/client/key.pem"] {
        let plain = String::from_utf8(cli.read(file)).unwrap();
        let windows = format!("\u{FEFF}{}", plain.replace('\n', "\r\n"));
        let utf16 =
            |unit: fn(u16) -> [u8; 2]| Vec::from_iter(windows.encode_utf16().flat_map(unit));
        let little = utf16(u16::to_le_bytes);
        let big = utf16(u16::to_be_bytes);
        let latin = [b"# caf\xE9\n", plain.as_bytes()].concat();
        for bytes in [&little[2..], &little[..little.len() - 1], &latin] {
            cli.write(file, bytes);
            cli.run("get name").exits(1, "save it as UTF-8");
        }
        for bytes in [windows.as_bytes(), &little, &big] {
            cli.write(file, bytes);
            assert_eq!(cli.run("get name").text(), "secret");
        }
    }
}

#[test]
fn common_mistakes_each_get_one_line() {
    let mut cluster = Processes::init(staircase());
    cluster.start_server(1);
    cluster.move_node(1);
    cluster.edit("node-2/node.toml", "number = 2", "number = 2\r\nnumbr = 2");
    for (args, message) in [
        ("node --config cluster/node-1/node.toml", "in use by another node process"),
        ("node --config cluster/node-2/node.toml", "line 3: unknown field `numbr`"),
        ("put name", "cannot reach the dealer"),
    ] {
        assert_eq!(cluster.cli.run(args).exits(1, message).stderr.lines().count(), 1);
    }
}

#[test]
fn the_command_describes_and_completes_itself() {
    let cli = staircase();
    assert_eq!(cli.run("--version").text(), concat!("staircase ", env!("CARGO_PKG_VERSION"), "\n"));
    assert!(cli.run("put --help").text().contains("Examples:\n  staircase put "));
    for shell in ["bash", "zsh", "fish"] {
        assert!(cli.run(&format!("completions {shell}")).text().contains("threshold"));
    }
}
