//! Addresses, the DNS names of an identity, and certificates.
#![no_main]

#[path = "../../proto/tests/parsers/invariants.rs"]
mod invariants;

use invariants::{certificate, check_address, check_certificate, check_names, element};
use libfuzzer_sys::arbitrary::{Result, Unstructured};

const EXPIRES: &[u8] = b"20500101000000Z";

fn address(input: Unstructured<'_>) -> Result<()> {
    check_address(&String::from_utf8_lossy(input.take_rest()));
    Ok(())
}

/// One name to a line. Some bytes stand for words, so that valid names are within reach.
fn names(input: Unstructured<'_>) -> Result<()> {
    let words = [".c.staircase.internal", ".reader", ".writer", ".admin", "dealer", "node-"];
    let word = |c: char| words.get(c as usize).map_or(c.to_string(), |&word| word.to_owned());
    let text: String = String::from_utf8_lossy(input.take_rest()).chars().map(word).collect();
    let names: Vec<_> = text.split('\n').collect();
    let holder = check_names(&names);
    if text.len() < 20_000 {
        let parsed = check_certificate(&certificate(&names, &[7; 32], EXPIRES, &[]));
        assert_eq!(parsed.map(|parsed| (parsed.cluster, parsed.identity)), holder);
    }
    Ok(())
}

/// A valid certificate with any one standard extension, and then any changes.
fn changed_certificate(mut input: Unstructured<'_>) -> Result<()> {
    let (id, value): (u8, &[u8]) = input.arbitrary()?;
    let extension = element(0x30, &[&element(6, &[&[0x55, 0x1d, id]]), &element(4, &[value])]);
    let mut der = certificate(&["al.admin.c.staircase.internal"], &[7; 32], EXPIRES, &extension);
    while !input.is_empty() {
        let at = input.choose_index(der.len())?;
        der[at] = input.arbitrary()?;
    }
    check_certificate(&der);
    Ok(())
}

fn any_certificate(input: Unstructured<'_>) -> Result<()> {
    check_certificate(input.take_rest());
    Ok(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some((mode, rest)) = bytes.split_first() {
        let parts = [address, names, changed_certificate, any_certificate];
        let _ = parts[usize::from(mode & 3)](Unstructured::new(rest));
    }
});
