//! Valid messages to start from. Protobuf merges what follows a message into it, so appending the
//! fuzzer's bytes can change any field, or add any.

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use staircase_proto::v1;

pub(crate) const NAME: &str = "a";
pub(crate) const PROOF: &[u8] = &[7; 32];

/// A manifest with any scheme or none, and the threshold of one of its steps.
pub(crate) fn manifest(input: &mut Unstructured<'_>) -> Result<(v1::Manifest, u32)> {
    let mut manifest = v1::Manifest {
        name: NAME.into(),
        version: Some(v1::Version::default()),
        proof_hash: v1::Manifest::hash_of_proof(PROOF),
        ..v1::Manifest::default()
    };
    let n = input.int_in_range(1..=255)?;
    if n == 1 {
        return Ok((manifest, 0));
    }
    let t = input.int_in_range(2..=n)?;
    let z = input.int_in_range(1..=t - 1)?;
    let mask = input.arbitrary::<u8>()?;
    let steps: Vec<u32> = (t..=n).rev().filter(|&d| d == t || mask >> (d % 8) & 1 == 1).collect();
    let threshold = *input.choose(&steps)?;
    manifest.content = Some(v1::Content {
        scheme: Some(v1::Scheme { n, k: t - z, z, steps }),
        nodes: (1..=n).collect(),
        size: input.arbitrary::<u64>()? >> 15,
        stripe_size: 1024 + u32::from(input.arbitrary::<u16>()?) * 17,
        attributes_len: input.arbitrary::<u16>()?.into(),
        key_hash: vec![1; 32].into(), ..Default::default() });
    Ok((manifest, threshold))
}
