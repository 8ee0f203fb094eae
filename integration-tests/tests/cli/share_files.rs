//! `split` and `combine`.

use staircase_codec::sealed::STRIPE_SIZE;
use staircase_integration_tests::{Staircase, random_bytes};

use crate::{assert_quiet_on_a_closed_pipe, mode, staircase};

/// The arguments for these shares of `folder/file`.
fn shares(folder: &str, numbers: &[usize]) -> String {
    numbers.iter().map(|i| format!("{folder}/file.{i}.share")).collect::<Vec<_>>().join(" ")
}

fn split(size: usize) -> (Staircase, Vec<u8>) {
    let cli = staircase();
    let secret = random_bytes(1, size);
    cli.write("file", &secret);
    cli.run("split file --out a").ok();
    (cli, secret.into())
}

#[test]
fn files_and_pipes_of_awkward_sizes_come_back() {
    for size in [0, 1, STRIPE_SIZE - 1, STRIPE_SIZE, STRIPE_SIZE + 1, 1 << 20, 9_000_001] {
        let (cli, secret) = split(size);
        assert!(cli.run(&format!("combine {}", shares("a", &[6, 1, 4, 3]))).ok().stdout == secret);
        cli.pipe("split - -n 5 -k 1 -z 1 --out b", &secret).ok();
        for args in [
            "b/secret.5.share b/secret.2.share",
            "b/secret.1.share b/secret.3.share b/secret.4.share",
        ] {
            cli.run(&format!("combine {args} -o out")).ok();
            assert!(cli.read("out") == secret, "{size}");
        }
        assert_eq!([mode(&cli, "out"), mode(&cli, "a/file.1.share")], [0o600; 2]);
    }
}

#[test]
fn combine_needs_only_a_prefix_of_each_file() {
    let (cli, secret) = split(3_000_000);
    let all = shares("a", &[1, 2, 3, 4, 5, 6]);
    assert_quiet_on_a_closed_pipe(&cli, &format!("combine {all}"));
    let cut = |len| {
        all.split(' ').for_each(|file| cli.write(file, &cli.read(file)[..len]));
    };
    cut(1_001_000);
    let five = shares("a", &[1, 2, 3, 5, 6]);
    assert_eq!(cli.run(&format!("combine {five} -o out --json")).json()["d"], 5);
    cli.run(&format!("combine {}", shares("a", &[1, 2, 3, 4]))).exits(4, "cut short");
    cut(751_000);
    assert!(cli.run(&format!("combine {all}")).ok().stdout == secret);
    cli.run(&format!("combine {five}")).exits(4, "cut short");
}

#[test]
fn a_duplicate_counts_once() {
    let (cli, secret) = split(100);
    cli.write("copy", cli.read("a/file.1.share"));
    cli.run(&format!("combine copy {}", shares("a", &[1, 2, 2, 3]))).exits(4, "only 3");
    assert!(cli.run(&format!("combine copy {}", shares("a", &[1, 2, 3, 4]))).ok().stdout == secret);
}

#[test]
fn shares_of_different_secrets_are_sorted_into_their_splits() {
    let (cli, _) = split(100);
    cli.run("split file --out b").ok();
    cli.run("combine a/file.1.share b/file.2.share a/file.3.share b/file.4.share").exits(
        1,
        r#"["a/file.1.share", "a/file.3.share"] and ["b/file.2.share", "b/file.4.share"]"#,
    );
}

#[test]
fn damage_and_mistakes_destroy_nothing() {
    let (cli, _) = split(9_000_000);
    let original = cli.read("a/file.2.share");
    cli.run("split file --out a").exits(1, "exists");
    cli.run("split file -n 3 --out c").exits(2, "more than n = 3");
    cli.run("combine file").exits(1, "not a Staircase share file");
    cli.run("combine a").exits(1, "not a regular file");
    assert!(cli.read("a/file.2.share") == original && !cli.path("c").exists());

    cli.write("out", "before");
    for (at, code, message) in
        [(20, 4, "header is damaged"), (original.len() - 100, 1, "integrity check")]
    {
        let mut damaged = original.clone();
        damaged[at] ^= 1;
        cli.write("a/file.2.share", damaged);
        cli.run(&format!("combine {} -o out", shares("a", &[1, 2, 3, 4]))).exits(code, message);
        assert_eq!(cli.read("out"), b"before");
    }
}

#[test]
fn damaged_files_are_read_around_and_named() {
    let (cli, secret) = split(5_000_000);
    let originals = [2, 5].map(|i| cli.read(&shares("a", &[i])));
    let combine = format!("combine {} -o out", shares("a", &[1, 2, 3, 4, 5, 6]));
    // In the magic, the header, the first key share, the first stripe and a late one.
    for places in [[0, 20], [100, 100], [200, 200], [100, 1_200_000], [1_200_000, 200]] {
        for ((number, original), at) in [2, 5].iter().zip(&originals).zip(places) {
            let mut damaged = original.clone();
            damaged[at] ^= 1;
            cli.write(&shares("a", &[*number]), damaged);
        }
        let warnings = cli.run(&combine).ok().stderr;
        assert!(cli.read("out") == secret);
        let named: Vec<_> = (1..=6).filter(|&i| warnings.contains(&shares("a", &[i]))).collect();
        assert_eq!(named, [2, 5], "{warnings}");
    }
}
