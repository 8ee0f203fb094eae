//! Share-file headers, their layouts, and opening files that were changed at will.
#![no_main]

#[path = "../../codec/tests/share_files/invariants.rs"]
mod invariants;

use invariants::{Split, check_header, mend_checksum};
use libfuzzer_sys::arbitrary::{Result, Unstructured};
use staircase_codec::Scheme;

fn header(mut input: Unstructured<'_>) -> Result<()> {
    let at = input.arbitrary()?;
    let mend = input.ratio(15, 16)?;
    let mut file = input.take_rest().to_vec();
    if mend {
        file.splice(..0, *b"STAIRSHR");
        mend_checksum(&mut file);
    }
    check_header(&file, at);
    Ok(())
}

/// No fuzzer can guess a key's hash, so this starts from a real split.
fn files(mut input: Unstructured<'_>) -> Result<()> {
    let n = input.int_in_range(2..=7)?;
    let t = input.int_in_range(2..=n)?;
    let z = input.int_in_range(1..=t - 1)?;
    let mask = input.arbitrary::<u8>()?;
    let steps: Vec<_> = (t..=n).filter(|d| mask >> d & 1 == 1).collect();
    let scheme = Scheme::with_steps(n, t - z, z, &steps).unwrap();
    let split = Split::new(&scheme, input.int_in_range(0..=2100)?);
    let mut files = split.files.clone();
    while !input.is_empty() {
        let file = input.choose_index(n)?;
        let other = input.choose_index(n)?;
        let at = input.int_in_range(0..=files[file].len())?;
        match input.int_in_range(0..=4)? {
            0 => files[file].truncate(at),
            1 => files[file] = files[other].clone(),
            2 => files.swap(file, other),
            _ => {
                let len = input.int_in_range(1..=64)?.min(input.len());
                let bytes = input.bytes(len)?;
                files[file][at..].iter_mut().zip(bytes).for_each(|(old, new)| *old = *new);
                mend_checksum(&mut files[file]);
            }
        }
    }
    let blamed = split.check_opening(&files);
    assert!(files != split.files || blamed == Some(vec![]));
    Ok(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some((mode, rest)) = bytes.split_first() {
        let _ = [header, files][usize::from(mode & 1)](Unstructured::new(rest));
    }
});
