//! Manifests, nodes' answers, and the layouts of those that are accepted.
#![no_main]

#[allow(dead_code, reason = "only the check of layouts is needed")]
#[path = "../../codec/tests/share_files/invariants.rs"]
mod layouts;
mod manifests;

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use prost::Message;
use staircase_cluster::invariants::check_answer;
use staircase_proto::{Name, v1};

fn run(mut input: Unstructured<'_>) -> Result<()> {
    let (mode, at): (u8, u64) = input.arbitrary()?;
    let (mut manifest, threshold) = manifests::manifest(&mut input)?;
    let mut state = v1::NameState::default();
    let mut rest = input.take_rest();
    // The bytes go to the content, the manifest or the whole answer.
    let merged = match (mode & 3, &mut manifest.content) {
        (0, Some(content)) => content.merge(&mut rest),
        (1, _) => manifest.merge(&mut rest),
        _ => Ok(()),
    };
    let manifest = Some(manifest);
    let proof = manifests::PROOF.into();
    let holding = v1::Holding { manifest, threshold, proof, ..v1::Holding::default() };
    state.staged.extend((mode & 4 != 0).then(|| holding.clone()));
    state.committed = (mode & 8 == 0).then_some(holding);
    if merged.is_ok()
        && state.merge(rest).is_ok()
        && let Some(answer) = check_answer(&Name::new(manifests::NAME).unwrap(), &state)
    {
        let all = answer.committed.iter().chain(&answer.staged);
        all.filter_map(|held| held.manifest.layout()).for_each(|l| layouts::check_layout(l, at));
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = run(Unstructured::new(bytes));
});
