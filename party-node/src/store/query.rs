//! What the node holds of one name, or of many.

use prost::Message;
use staircase_proto::Name;
use staircase_proto::limits::{MAX_REPLY_LEN, MAX_STAGED_REPORTED, page_len};
use staircase_proto::v1::{Holding, ListRequest, ListResponse, NameState};

use super::Store;
use super::db::Table;
use super::record::{self, Record};
use crate::Error;

/// A page ends once it is this long, which leaves room in a message for one more name.
const PAGE_LEN: usize = MAX_REPLY_LEN / 2;

impl Store {
    pub(crate) fn stat(&self, name: &Name) -> Result<NameState, Error> {
        self.with_name(name, |versions| {
            let mut state = NameState {
                name: name.as_str().to_owned(),
                counter_floor: *self.floor.lock(),
                ..NameState::default()
            };
            for record in versions.newest_first(None) {
                let record = record?;
                if record.state.committed {
                    let damaged = self.health.is_damaged(name, record.manifest.version());
                    state.committed = Some(Holding { damaged, ..record.holding() });
                    break;
                }
                if state.staged.len() < MAX_STAGED_REPORTED {
                    state.staged.push(record.holding());
                }
            }
            state.staged.reverse();
            Ok(state)
        })
    }

    pub(crate) fn list(&self, request: &ListRequest) -> Result<ListResponse, Error> {
        let limit = page_len(request.limit);
        let (mut page, mut len) = (ListResponse::default(), 0);
        while let Some(name) = self.next_name(
            &request.prefix,
            page.names.last().map_or(&request.after, |last| &last.name),
        )? {
            if page.names.len() == limit || len >= PAGE_LEN {
                page.more = true;
                break;
            }
            let state = self.stat(&name)?;
            len += state.encoded_len();
            page.names.push(state);
        }
        Ok(page)
    }

    /// The first name with `prefix` that comes after `after`.
    pub(super) fn next_name(&self, prefix: &str, after: &str) -> Result<Option<Name>, Error> {
        let (prefix, past) = (record::shifted(prefix), [record::shifted(after), vec![1]].concat());
        let end = [&prefix[..], &[0xFF]].concat();
        let from = if after.is_empty() { prefix } else { prefix.max(past) };
        if from >= end {
            return Ok(None);
        }
        for entry in self.db.scan(Table::Records, from..end) {
            let (key, value) = entry?;
            if let Some(record) = Record::decode(&key, &value)? {
                return Ok(Some(record.manifest.name().clone()));
            }
        }
        Ok(None)
    }
}
