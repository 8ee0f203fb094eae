//! What must hold of any manifest or answer that is accepted, for property tests and fuzzing.

use staircase_codec::sealed::IndexEntry;
use staircase_proto::internal::CheckedManifest;
use staircase_proto::limits::{MAX_NODES, MAX_STAGED_REPORTED};
use staircase_proto::{Name, v1};

use crate::{Answer, Manifest, scheme_to_wire};

/// Parses a manifest as a node does and as a client does, and panics if either is unsound.
pub fn check_manifest(message: &v1::Manifest) -> Option<Manifest> {
    let manifest = Manifest::new(message.clone());
    let Ok(checked) = CheckedManifest::new(Some(message.clone())) else {
        assert!(manifest.is_none());
        return None;
    };
    assert_eq!(
        (checked.name().as_str(), Some(checked.version())),
        (&*message.name, message.version)
    );
    assert_eq!(checked.steps().is_empty(), message.content.is_none());
    assert!(checked.steps().len() < MAX_NODES && message.proof_hash.len() == 32);
    let nodes = checked.content().map_or(&[][..], |content| &content.nodes);
    for (at, &d) in checked.steps().iter().enumerate() {
        assert!(checked.steps_at(d) == Some(at + 1) && (2..=nodes.len()).contains(&(d as usize)));
    }
    for (at, &node) in nodes.iter().enumerate() {
        assert_eq!(checked.share_of(node as usize), Some(at + 1));
    }

    let manifest = manifest?;
    assert_eq!(manifest.to_message(), *message);
    assert_eq!(manifest.layout().is_some(), message.content.is_some());
    if let (Some(layout), Some(content)) = (manifest.layout(), &message.content) {
        // Steps are counted by the message in some places, and by the layout in others.
        assert_eq!(Some(scheme_to_wire(layout.scheme())), content.scheme);
        let index_len = |linked: &v1::Linked| u64::from(linked.parts) * IndexEntry::LEN as u64;
        let size = content.linked.as_ref().map_or(content.size, index_len);
        assert_eq!((layout.scheme().n(), layout.size()), (nodes.len(), size));
        let steps = checked.steps().len();
        let stripes = layout.stripes_for(0..u64::MAX);
        let last = layout.range(steps - 1, stripes);
        assert!(!last.is_empty() && last.end == layout.prefix_len(steps));
        assert!(last.end.checked_mul(nodes.len() as u64).is_some_and(|all| all > size));
    }
    Some(manifest)
}

/// Parses a node's answer about `name`, and panics if what it accepts is unsound.
pub fn check_answer(name: &Name, state: &v1::NameState) -> Option<Answer> {
    let sent: Vec<_> = state.committed.iter().chain(&state.staged).collect();
    let manifests: Vec<_> =
        sent.iter().map(|sent| check_manifest(sent.manifest.as_ref()?)).collect();
    let answer = Answer::new(name, state.clone())?;
    assert!(answer.all().count() == sent.len() && answer.staged.len() <= MAX_STAGED_REPORTED);
    for ((held, sent), manifest) in answer.all().zip(sent).zip(manifests) {
        assert_eq!((Some(&held.manifest), held.manifest.name()), (manifest.as_ref(), name));
        assert_eq!((held.staged, held.threshold), (sent.staged, sent.threshold as usize));
        let thresholds = held.manifest.layout().map_or(&[0][..], |layout| layout.scheme().steps());
        assert!(thresholds.contains(&held.threshold) && answer.holding(&held.manifest).is_some());
    }
    assert_eq!(answer.head().is_some(), state.committed.is_some());
    if let Some(held) = &answer.committed {
        let hash = v1::Manifest::hash_of_proof(&held.manifest.proof());
        assert_eq!(hash, held.manifest.to_message().proof_hash);
    }
    // A version that is only staged must not come with the means to commit it.
    assert!(answer.staged.iter().all(|held| held.manifest.proof().is_empty()));
    Some(answer)
}
