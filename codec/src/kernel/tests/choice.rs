//! Which kernel is chosen, and what is said about it.

use std::ffi::OsStr;
use std::fmt::{Debug, Write};
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Dispatch, Event, Level, Metadata, Subscriber};

use super::sound;
use crate::kernel::lanes::Unchecked;
use crate::kernel::{Candidate, choose, portable};

/// It leaves its outputs as they were.
const BROKEN: Unchecked = Unchecked { name: "broken", multiply: |_| {} };

/// Collects the text of each warning.
#[derive(Default)]
struct Warnings(Mutex<Vec<String>>);

impl Subscriber for Warnings {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        *metadata.level() == Level::WARN
    }

    fn event(&self, event: &Event<'_>) {
        let mut text = String::new();
        event.record(&mut |_: &Field, value: &dyn Debug| write!(text, "{value:?} ").unwrap());
        self.0.lock().unwrap().push(text);
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

/// The name of the chosen kernel, and the warnings.
fn choose_among(candidates: &[Candidate], wanted: &[u8]) -> (&'static str, Vec<String>) {
    // While there is only one subscriber, tracing lets whichever thread first reaches a warning
    // decide for all threads whether it is wanted. The other tests' threads would say no.
    let _second = Dispatch::new(Warnings::default());
    let warnings = Arc::new(Warnings::default());
    let chosen = tracing::subscriber::with_default(warnings.clone(), || {
        choose(candidates, Some(OsStr::from_bytes(wanted)))
    });
    let warnings = warnings.0.lock().unwrap().clone();
    (chosen.name(), warnings)
}

fn candidates() -> [Candidate; 4] {
    [sound("fast"), BROKEN, sound("slow"), portable::KERNEL].map(Candidate::new)
}

#[test]
fn a_name_in_either_case_chooses_its_kernel_and_an_empty_one_the_fastest() {
    for (wanted, chosen) in [("slow", "slow"), ("PORTABLE", "portable"), ("", "fast")] {
        assert_eq!(choose_among(&candidates(), wanted.as_bytes()), (chosen, vec![]));
    }
}

#[test]
fn a_named_kernel_is_checked_too_and_its_failure_is_reported_once() {
    let candidates = candidates();
    let (chosen, warnings) = choose_among(&candidates, b"broken");
    assert_eq!(chosen, "slow");
    assert_eq!(warnings.len(), 1);
    assert!(warnings[0].contains("the broken kernel gives wrong results"), "{warnings:?}");
    assert_eq!(choose_among(&candidates, b"broken"), ("slow", vec![]));
}

#[test]
fn the_portable_kernel_is_left_when_all_others_fail() {
    let candidates = [BROKEN, BROKEN, portable::KERNEL].map(Candidate::new);
    let (chosen, warnings) = choose_among(&candidates, b"");
    assert_eq!(chosen, "portable");
    assert_eq!(warnings.len(), 2);
}

#[test]
fn an_unknown_name_is_escaped_in_a_warning_that_lists_the_choices() {
    let (chosen, warnings) = choose_among(&candidates(), b"a\n\x1b[2J\xff\xe2\x80\xae");
    assert_eq!(chosen, "fast");
    assert_eq!(warnings.len(), 1);
    assert!(warnings[0].contains(r#""a\n\u{1b}[2J\xFF\u{202e}""#), "{warnings:?}");
    assert!(warnings[0].contains("the choices are: fast, broken, slow, portable"), "{warnings:?}");
}

#[test]
fn only_the_chosen_kernel_is_checked_and_only_once() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    let counted = Unchecked {
        name: "counted",
        multiply: |product| {
            CALLS.fetch_add(1, Ordering::Relaxed);
            (portable::KERNEL.multiply)(product);
        },
    };
    let candidates = [counted, sound("named"), counted].map(Candidate::new);
    choose_among(&candidates, b"named");
    assert_eq!(CALLS.load(Ordering::Relaxed), 0);
    choose_among(&candidates, b"");
    assert_ne!(CALLS.swap(0, Ordering::Relaxed), 0);
    choose_among(&candidates, b"");
    assert_eq!(CALLS.load(Ordering::Relaxed), 0);
}
