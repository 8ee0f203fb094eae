//! A user who keeps writing, and knows what each of their names must hold.
//!
//! A name has one writer, who leaves it for good once a write to it has failed. So it may hold only
//! what was last acknowledged, or what that one failed write would have made of it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use bytes::Bytes;
use staircase_integration_tests::random_bytes;

use crate::callers::{BUCKET, Callers, Failure, Route};

/// What a name may hold. `None` is no object.
pub(crate) struct Expected {
    pub(crate) name: String,
    acknowledged: Option<Bytes>,
    /// A write that failed, and so may take effect at any time, or never.
    unconfirmed: Option<Option<Bytes>>,
}

impl Expected {
    #[track_caller]
    pub(crate) fn check(&self, reader: Route, read: Option<&[u8]>) {
        let mut allowed = [&self.acknowledged].into_iter().chain(&self.unconfirmed);
        assert!(
            allowed.any(|content| content.as_deref() == read),
            "{reader:?} read {:?} bytes of {}, which are not its last write",
            read.map(<[u8]>::len),
            self.name
        );
    }
}

pub(crate) struct User {
    route: Route,
    /// Rounds in which every operation succeeded.
    good_rounds: AtomicU64,
    stopping: AtomicBool,
}

impl User {
    pub(crate) fn new(route: Route) -> Self {
        Self { route, good_rounds: AtomicU64::new(0), stopping: AtomicBool::new(false) }
    }

    pub(crate) fn good_rounds(&self) -> u64 {
        self.good_rounds.load(Ordering::SeqCst)
    }

    pub(crate) fn stop(&self) {
        self.stopping.store(true, Ordering::SeqCst);
    }

    /// Takes a new name for each round, until it is stopped.
    pub(crate) fn work(&self, callers: &Callers) -> Vec<Expected> {
        let mut names = Vec::new();
        while !self.stopping.load(Ordering::SeqCst) {
            let mut expected = Expected {
                name: format!("{BUCKET}/{:016x}", rand::random::<u64>()),
                acknowledged: None,
                unconfirmed: None,
            };
            match self.round(callers, names.len(), &mut expected) {
                Ok(()) => {
                    self.good_rounds.fetch_add(1, Ordering::SeqCst);
                }
                // Five nodes are always up, and they are a write quorum. The other routes fail
                // while their one dealer or gateway is down.
                Err(failure) => {
                    assert!(!matches!(self.route, Route::Direct(_)), "{:?}: {failure}", self.route);
                }
            }
            names.push(expected);
        }
        println!(
            "{:?}: {} of {} rounds had no failure",
            self.route,
            self.good_rounds(),
            names.len()
        );
        names
    }

    /// Puts the name and then overwrites or deletes it, with a read after each write.
    fn round(
        &self,
        callers: &Callers,
        number: usize,
        expected: &mut Expected,
    ) -> Result<(), Failure> {
        // Shares that a node keeps in its database, and shares that it keeps in files.
        let size = if number.is_multiple_of(2) { 1000 } else { 200_000 };
        let new_content = || Some(random_bytes(rand::random(), size));
        let second_write = if number % 3 == 2 { None } else { new_content() };

        for write in [new_content(), second_write] {
            expected.unconfirmed = Some(write.clone());
            match &write {
                Some(content) => callers.put(self.route, &expected.name, content)?,
                None => callers.delete(self.route, &expected.name)?,
            }
            expected.acknowledged = write;
            expected.unconfirmed = None;

            let reader = self.reader();
            expected.check(reader, callers.get(reader, &expected.name)?.as_deref());
        }
        Ok(())
    }

    /// What one release's command writes, the other's reads.
    fn reader(&self) -> Route {
        match self.route {
            Route::Direct(release) | Route::Dealer(release) => Route::Direct(release.other()),
            Route::Gateway => Route::Gateway,
        }
    }
}
