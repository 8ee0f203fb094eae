//! What happened in a run, and the first promise that it broke.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use parking_lot::Mutex;
use staircase_client::Name;
use tokio::time::Instant;

use crate::{Check, Violation};

/// How many lines a failure shows.
const SHORT_HISTORY: usize = 30;

pub(crate) struct Journal {
    started: Instant,
    pages: Mutex<Pages>,
}

#[derive(Default)]
struct Pages {
    lines: Vec<Line>,
    fingerprint: crc32fast::Hasher,
    counts: BTreeMap<&'static str, u64>,
    violation: Option<Violation>,
}

struct Line {
    time: Duration,
    /// `None` if it bears on every name.
    name: Option<Name>,
    text: String,
}

impl Line {
    fn render(&self) -> String {
        format!("{:9.3} {}", self.time.as_secs_f64(), self.text)
    }
}

impl Journal {
    pub(crate) fn new() -> Self {
        Self { started: Instant::now(), pages: Mutex::default() }
    }

    /// The simulated time since the run began.
    pub(crate) fn now(&self) -> Duration {
        self.started.elapsed()
    }

    pub(crate) fn note(&self, name: Option<&Name>, text: impl Display) {
        let text = text.to_string();
        self.absorb(text.as_bytes());
        self.pages.lock().lines.push(Line { time: self.now(), name: name.cloned(), text });
    }

    /// A note that leaves the fingerprint as it is, so that a traced run equals a plain one.
    pub(crate) fn trace(&self, text: String) {
        self.pages.lock().lines.push(Line { time: self.now(), name: None, text });
    }

    /// Adds `bytes` and the time to the fingerprint, which shows whether a replay was exact.
    pub(crate) fn absorb(&self, bytes: &[u8]) {
        let fingerprint = &mut self.pages.lock().fingerprint;
        fingerprint.update(&self.now().as_millis().to_le_bytes());
        fingerprint.update(bytes);
    }

    /// Counts an event, so that tests can tell that the runs do reach it.
    pub(crate) fn count(&self, event: &'static str) {
        *self.pages.lock().counts.entry(event).or_default() += 1;
    }

    /// Records a broken promise, unless one is recorded already: the rest may only follow from it.
    pub(crate) fn fail(&self, check: Check, name: Option<&Name>, detail: impl Display) {
        self.fail_at(self.now(), check, name, detail);
    }

    /// The same, for one that came to light only later. The history ends at `time`.
    pub(crate) fn fail_at(
        &self,
        time: Duration,
        check: Check,
        name: Option<&Name>,
        detail: impl Display,
    ) {
        let mut pages = self.pages.lock();
        if pages.violation.is_some() {
            return;
        }
        let same_name =
            |line: &Line| name.is_none() || line.name.is_none() || line.name.as_ref() == name;
        let lines = pages.lines.iter().filter(|line| line.time <= time && same_name(line));
        let mut history: Vec<_> = lines.rev().take(SHORT_HISTORY).map(Line::render).collect();
        history.reverse();
        pages.violation = Some(Violation { check, detail: detail.to_string(), history });
    }

    pub(crate) fn violation(&self) -> Option<Violation> {
        self.pages.lock().violation.clone()
    }

    pub(crate) fn fingerprint(&self) -> u32 {
        self.pages.lock().fingerprint.clone().finalize()
    }

    pub(crate) fn counts(&self) -> BTreeMap<&'static str, u64> {
        self.pages.lock().counts.clone()
    }

    pub(crate) fn lines(&self) -> Vec<String> {
        self.pages.lock().lines.iter().map(Line::render).collect()
    }
}
