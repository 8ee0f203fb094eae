//! What the node holds of one name, or of many.

use prost::Message;
use staircase_proto::Name;
use staircase_proto::limits::{MAX_REPLY_LEN, MAX_STAGED_REPORTED, page_len};
use staircase_proto::v1::{Holding, ListRequest, ListResponse, NameState};

use super::group_sync::Ticket;
use super::record::{self, Record};
use super::rules;
use super::state::Store;
use crate::disk::Table;
use crate::error::Error;

/// A page ends once it is this long, which leaves room in a message for one more name.
const PAGE_LEN: usize = MAX_REPLY_LEN / 2;

/// An answer that must not be given until the records that it shows are on disk.
///
/// A reader counts a node that reports a commit as holding it. If a crash could still undo the
/// commit, a later read could return an earlier version.
pub(crate) struct Unsynced<T> {
    answer: T,
    ticket: Ticket,
}

impl<T> Unsynced<T> {
    pub(super) fn map<U>(self, change: impl FnOnce(T) -> U) -> Unsynced<U> {
        Unsynced { answer: change(self.answer), ticket: self.ticket }
    }

    /// Whether [`synced`](Self::synced) has nothing to wait for.
    pub(crate) fn is_ready(&self, store: &Store) -> bool {
        store.db.is_synced(self.ticket)
    }

    pub(crate) fn synced(self, store: &Store) -> Result<T, Error> {
        store.db.sync(self.ticket).map(|()| self.answer)
    }
}

impl Store {
    pub(crate) fn stat(&self, name: &Name) -> Result<Unsynced<NameState>, Error> {
        let cluster_record = self.cluster_record();
        Ok(self.stat_with_record(name)?.map(|(state, _)| NameState { cluster_record, ..state }))
    }

    /// Also gives the record of the current version.
    pub(super) fn stat_with_record(
        &self,
        name: &Name,
    ) -> Result<Unsynced<(NameState, Option<Record>)>, Error> {
        let standing = self.standing();
        let (answer, ticket) = self.with_name_unsynced(name, |versions| {
            let mut state = NameState { standing, ..self.empty_state(name) };
            let mut current = None;
            for record in versions.newest_first(None) {
                let record = record?;
                if record.state.committed {
                    state.committed = Some(self.committed(&record));
                    current = Some(record);
                    break;
                }
                if state.staged.len() < MAX_STAGED_REPORTED {
                    state.staged.push(self.activity.holding(&record, self.now_ms()));
                }
            }
            state.staged.reverse();
            Ok::<_, Error>((state, current))
        });
        Ok(Unsynced { answer: answer?, ticket })
    }

    /// One forward scan, without the names' locks. It can miss a version that is erased meanwhile,
    /// but then it meets the later one that replaced it.
    pub(crate) fn list(&self, request: &ListRequest) -> Result<Unsynced<ListResponse>, Error> {
        let limit = page_len(request.limit);
        let mut page = ListResponse { standing: self.standing(), ..ListResponse::default() };
        let mut page_bytes = 0;
        let mut records = self.records_after(&request.prefix, &request.after).peekable();
        let mut ticket = Ticket::default();
        while let Some(first) = records.next().transpose()? {
            if page.names.len() == limit || page_bytes >= PAGE_LEN {
                page.more = true;
                break;
            }
            let name = first.manifest.name().clone();
            let has_same_name = |next: &Result<Record, _>| {
                next.as_ref().is_ok_and(|next| *next.manifest.name() == name)
            };
            let mut state = self.empty_state(&name);
            self.add_later_version(&mut state, &first);
            while let Some(record) = records.next_if(has_same_name).transpose()? {
                self.add_later_version(&mut state, &record);
            }
            // Whoever wrote what we saw held this lock, and has left a ticket in it.
            let ((), last_change) = self.with_name_unsynced(&name, |_| ());
            ticket = ticket.max(last_change);
            page_bytes += state.encoded_len();
            page.names.push(state);
        }
        Ok(Unsynced { answer: page, ticket })
    }

    /// A state shows the latest committed version, and the newest of the staged ones after it.
    fn add_later_version(&self, state: &mut NameState, record: &Record) {
        if record.state.committed {
            state.staged.clear();
            state.committed = Some(self.committed(record));
            return;
        }
        if state.staged.len() == MAX_STAGED_REPORTED {
            state.staged.remove(0);
        }
        state.staged.push(self.activity.holding(record, self.now_ms()));
    }

    /// Read this before the records. Otherwise a repair could fill the node in between, and an answer
    /// from while it was joining would pass for a member's.
    fn standing(&self) -> i32 {
        self.membership.lock().standing.into()
    }

    fn empty_state(&self, name: &Name) -> NameState {
        let name = name.as_str().to_owned();
        let counter_floor = *self.floor.lock();
        NameState { name, counter_floor, ..NameState::default() }
    }

    fn committed(&self, record: &Record) -> Holding {
        let damaged = record.state.share.as_ref().is_some_and(|s| self.health.is_damaged(s));
        let kept_for_ms = rules::kept_for_ms(record, self.config.keep_tombstones, self.now_ms());
        Holding { damaged, kept_for_ms, ..record.holding(self.now_ms()) }
    }

    /// The records of the names with `prefix` that come after `after`, in order.
    pub(super) fn records_after(
        &self,
        prefix: &str,
        after: &str,
    ) -> impl Iterator<Item = Result<Record, Error>> {
        record::decode_all(self.disk.walk(Table::Records, record::keys_after(prefix, after)))
    }
}
