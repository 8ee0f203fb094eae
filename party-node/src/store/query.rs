//! What the node holds of one name, or of many.

use prost::Message;
use staircase_proto::Name;
use staircase_proto::limits::{MAX_MESSAGE_LEN, MAX_STAGED_REPORTED, page_len};
use staircase_proto::v1::{ListRequest, ListResponse, NameState};

use super::Store;
use super::db::Table;
use super::record::{self, Record};
use crate::Error;

/// A page ends once it is this long, which leaves room in a message for one more name.
const PAGE_LEN: usize = MAX_MESSAGE_LEN / 4;

impl Store {
    pub(crate) fn stat(&self, name: &Name) -> Result<NameState, Error> {
        self.with_name(name, |versions| {
            let mut state = NameState { name: name.as_str().to_owned(), ..NameState::default() };
            for record in versions.newest_first(None) {
                let record = record?;
                if record.state.committed {
                    state.committed = Some(record.holding());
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
        let past = |name: &str| [record::shifted(name), vec![1]].concat();
        let prefix = record::shifted(&request.prefix);
        let end = [&prefix[..], &[0xFF]].concat();
        let mut from =
            if request.after.is_empty() { prefix } else { prefix.max(past(&request.after)) };

        let (mut page, mut len) = (ListResponse::default(), 0);
        while let Some(name) = self.first_name(from, &end)? {
            if page.names.len() == limit || len >= PAGE_LEN {
                page.more = true;
                break;
            }
            let state = self.stat(&name)?;
            len += state.encoded_len();
            page.names.push(state);
            from = past(name.as_str());
        }
        Ok(page)
    }

    fn first_name(&self, from: Vec<u8>, end: &[u8]) -> Result<Option<Name>, Error> {
        if *from >= *end {
            return Ok(None);
        }
        for entry in self.db.scan(Table::Records, from..end.to_vec()) {
            let (key, value) = entry?;
            if let Some(record) = Record::decode(&key, &value)? {
                return Ok(Some(record.manifest.name().clone()));
            }
        }
        Ok(None)
    }
}
