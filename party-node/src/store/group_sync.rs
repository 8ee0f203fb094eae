//! Group commit: one sync serves every write that came before it started.

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::io::Errno;

use crate::error::Error;

/// Stands for a write and all earlier ones.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(u64);

#[derive(Default)]
pub(super) struct GroupSync {
    state: Mutex<State>,
    finished: Condvar,
}

#[derive(Default)]
struct State {
    written: Ticket,
    synced: Ticket,
    running: bool,
    /// After a failed sync the kernel may have dropped the dirty pages, and a second sync would
    /// succeed without them. So one failure is final.
    failed: bool,
}

impl GroupSync {
    /// Call this after a write.
    pub(super) fn ticket(&self) -> Ticket {
        let mut state = self.state.lock();
        state.written.0 += 1;
        state.written
    }

    pub(super) fn is_synced(&self, ticket: Ticket) -> bool {
        self.state.lock().synced >= ticket
    }

    pub(super) fn has_failed(&self) -> bool {
        self.state.lock().failed
    }

    /// Returns once some caller's `sync` has started after the ticket's write, and succeeded.
    pub(super) fn sync(
        &self,
        ticket: Ticket,
        sync: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut state = self.state.lock();
        // A sync that is running may cover this ticket. If it does not, one waiter starts the next.
        self.finished.wait_while(&mut state, |state| state.running && state.synced < ticket);
        if state.synced >= ticket {
            return Ok(());
        }
        if state.failed {
            return Err(Error::SyncFailed);
        }
        // A write that is made during the sync may miss it.
        let covered = state.written;
        state.running = true;
        let result = MutexGuard::unlocked(&mut state, sync);
        state.running = false;
        match result {
            Ok(()) => state.synced = covered,
            // Running out of file descriptors means that the sync never started.
            Err(Error::Disk(ref error))
                if matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE)) => {}
            Err(_) => state.failed = true,
        }
        self.finished.notify_all();
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sync_covers_the_writes_before_it_and_none_during_it() {
        let group = GroupSync::default();
        let first = group.ticket();
        let second = group.ticket();
        let mut during = Ticket::default();
        let write_meanwhile = || {
            during = group.ticket();
            Ok(())
        };
        group.sync(first, write_meanwhile).unwrap();
        assert!(group.sync(second, || Err(Error::Full)).is_ok());
        assert!(group.sync(during, || Err(Error::Disk(Errno::MFILE.into()))).is_err());
        assert!(matches!(group.sync(during, || Err(Error::Full)), Err(Error::Full)));
        assert!(matches!(group.sync(during, || Ok(())), Err(Error::SyncFailed)));
    }
}
