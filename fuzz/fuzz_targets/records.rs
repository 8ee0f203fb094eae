//! A node's stored records and blocks.
#![no_main]

mod manifests;

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use prost::Message;
use prost::encoding::{bytes, uint32, uint64};
use staircase_party_node::{check_blocks, check_record};
use staircase_proto::internal::CheckedManifest;

const KEY: &[u8] = b"key";

fn record(mode: u8, mut input: Unstructured<'_>) -> Result<()> {
    let (manifest, threshold) = manifests::manifest(&mut input)?;
    let raise_to = input.arbitrary::<u8>()?.into();
    let steps = CheckedManifest::new(Some(manifest.clone())).unwrap().steps_at(threshold);

    // The fields of a valid record, its state and its share. The bytes follow one of the three.
    let mut value = vec![1];
    let mut state = Vec::new();
    let mut share = Vec::new();
    let rest = input.take_rest();
    let rest_for = |part| if mode & 3 == part { rest } else { &[] };
    uint32::encode(4, &threshold, &mut state);
    if let Some(steps) = steps.filter(|_| mode & 4 == 0) {
        uint64::encode_packed(4, &vec![5000; steps], &mut share);
        uint32::encode_packed(5, &Vec::from_iter(0..steps as u32), &mut share);
        bytes::encode(6, &[&share, rest_for(0)].concat(), &mut state);
    }
    bytes::encode(1, &manifest.encode_to_vec(), &mut value);
    bytes::encode(2, &[&state, rest_for(1)].concat(), &mut value);
    value.extend(rest_for(2));
    if mode & 3 == 3 {
        value = rest.to_vec();
    }
    if mode & 0x78 != 0x78 {
        value.extend(crc32fast::hash(&[KEY, &value].concat()).to_be_bytes());
        assert!(check_record(KEY, &value, raise_to) || mode & 3 == 3 || !rest.is_empty());
    } else {
        check_record(KEY, &value, raise_to);
    }
    Ok(())
}

fn blocks(mut input: Unstructured<'_>) -> Result<()> {
    let piece_len = input.int_in_range(1..=10_000)?;
    let flip = input.arbitrary()?;
    // Padding brings the ends of blocks within reach of short inputs.
    let padding = vec![0xa5; input.int_in_range(0..=13_000)?];
    check_blocks(&[input.take_rest(), &padding].concat(), piece_len, flip);
    Ok(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some((&mode, rest)) = bytes.split_first() {
        let input = Unstructured::new(rest);
        let _ = if mode < 0xf0 { record(mode, input) } else { blocks(input) };
    }
});
