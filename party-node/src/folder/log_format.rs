//! The bytes of sled 0.34's log, as far as a node reads them for itself. Nothing here does I/O.
//!
//! The log is a file of *segments*, in no order. A segment is a header and then *messages*. A message
//! is a whole page of a tree, or one change to a page. Any of these bytes may be rotten.

/// sled's default, which the node has never changed.
pub(super) const SEGMENT_LEN: usize = 512 << 10;
pub(super) const HEADER_LEN: usize = 20;

/// No message begins with less than this left in its segment.
const MIN_ROOM: usize = 32;

// The kinds of message that matter here.
const END: u8 = 2;
const PAGE: u8 = 8;
const PAGE_IN_BLOB: u8 = 9;
const CHANGE: u8 = 10;
const CHANGE_IN_BLOB: u8 = 11;

/// What a segment's first bytes say.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Header {
    /// The segment is not in use.
    Zeroed,
    /// It fails its checksum. It lies within one sector, so no crash does that.
    Rotten,
    Sound {
        /// Segments are numbered in the order of their writing.
        number: u64,
        /// The segments with lower numbers than this had been written whole before this one began.
        whole_below: u64,
    },
}

impl Header {
    pub(super) fn parse(bytes: &[u8; HEADER_LEN]) -> Self {
        if *bytes == [0; HEADER_LEN] {
            return Self::Zeroed;
        }
        let (sum, rest) = bytes.split_at(4);
        if sum != (!crc32fast::hash(rest)).to_le_bytes() {
            return Self::Rotten;
        }
        let segment_at = |bytes: &[u8]| {
            let position = little_endian(bytes) as i64 ^ i64::MAX;
            position.max(0) as u64 / SEGMENT_LEN as u64
        };
        Self::Sound { number: segment_at(&rest[..8]), whole_below: segment_at(&rest[8..]) }
    }
}

pub(super) fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// Takes values off the front of some bytes. Each method gives `None` if they end too soon.
struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    fn take(&mut self, len: u64) -> Option<&'a [u8]> {
        let (taken, rest) = self.0.split_at_checked(len.try_into().ok()?)?;
        self.0 = rest;
        Some(taken)
    }

    fn byte(&mut self) -> Option<u8> {
        self.take(1)?.first().copied()
    }

    /// The first byte is the number, or says how the following ones spell it.
    fn number(&mut self) -> Option<u64> {
        let mut next = || self.byte().map(u64::from);
        Some(match next()? {
            small @ 0..=240 => small,
            high @ 241..=248 => 240 + 256 * (high - 241) + next()?,
            249 => 2288 + 256 * next()? + next()?,
            len => little_endian(self.take(len - 247)?),
        })
    }

    fn bytes(&mut self) -> Option<&'a [u8]> {
        let len = self.number()?;
        self.take(len)
    }
}

pub(super) struct Message<'a> {
    kind: u8,
    /// The number of the segment that it was written to. A reused segment can have older ones too.
    pub(super) segment: u64,
    pub(super) page: u64,
    pub(super) body: &'a [u8],
    /// With the checksum, which comes first.
    header: &'a [u8],
}

/// What a message holds. Keys lack their page's prefix.
pub(super) enum Contents<'a> {
    Page { prefix: &'a [u8], entries: Vec<(&'a [u8], &'a [u8])> },
    Entry { key: &'a [u8], value: &'a [u8] },
}

impl<'a> Message<'a> {
    /// The message at the start of `bytes`, if they have the shape of one.
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut cursor = Cursor(bytes);
        cursor.take(4)?;
        let kind = cursor.byte()?;
        let len = cursor.number()?;
        let segment = cursor.number()?;
        let page = cursor.number()?;
        let header = &bytes[..bytes.len() - cursor.0.len()];
        Some(Self { kind, segment, page, body: cursor.take(len)?, header })
    }

    fn len(&self) -> usize {
        self.header.len() + self.body.len()
    }

    pub(super) fn is_sound(&self) -> bool {
        if !(1..=CHANGE_IN_BLOB).contains(&self.kind) {
            return false;
        }
        let (sum, header) = self.header.split_at(4);
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(self.body);
        hasher.update(header);
        sum == (!hasher.finalize()).to_le_bytes()
    }

    /// The id of the file that has the real body, if this is only a pointer to it.
    pub(super) fn blob(&self) -> Option<u64> {
        matches!(self.kind, PAGE_IN_BLOB | CHANGE_IN_BLOB).then(|| little_endian(self.body))
    }

    /// Reads `body`, which is the message's own or its blob's. `None` if it has no entries.
    pub(super) fn contents<'b>(&self, body: &'b [u8]) -> Option<Contents<'b>> {
        let mut cursor = Cursor(body);
        match self.kind {
            PAGE | PAGE_IN_BLOB => parse_leaf(cursor),
            CHANGE | CHANGE_IN_BLOB => {
                let sets_a_key = cursor.byte()? == 0;
                let entry = Contents::Entry { key: cursor.bytes()?, value: cursor.bytes()? };
                sets_a_key.then_some(entry)
            }
            _ => None,
        }
    }
}

/// Gives the entries up to where the page stops making sense.
fn parse_leaf(mut cursor: Cursor<'_>) -> Option<Contents<'_>> {
    // The next page, and the state of a merge.
    cursor.number()?;
    cursor.number()?;
    cursor.byte()?;
    let prefix_len = cursor.byte()?;
    let lowest_key = cursor.bytes()?;
    let _highest_key = cursor.bytes()?;
    let is_leaf = cursor.byte()? == 0;
    let count = cursor.number().filter(|_| is_leaf)?;
    let keys: Vec<_> = (0..count).map_while(|_| cursor.bytes()).collect();
    let entries = keys.into_iter().map_while(|key| Some((key, cursor.bytes()?))).collect();
    Some(Contents::Page { prefix: lowest_key.get(..prefix_len.into())?, entries })
}

/// The messages of a segment, sound or not. After one that is not, it searches for the next.
pub(super) fn messages(segment: &[u8]) -> impl Iterator<Item = Message<'_>> {
    let mut at = HEADER_LEN;
    std::iter::from_fn(move || {
        while at < segment.len() {
            let message = Message::parse(&segment[at..]);
            at = match &message {
                Some(message) if message.is_sound() => at + message.len(),
                _ => next_sound(segment, at + 1),
            };
            if message.is_some() {
                return message;
            }
        }
        None
    })
}

fn next_sound(segment: &[u8], from: usize) -> usize {
    let is_sound = |&at: &usize| {
        // Most places fail on the kind, which saves parsing them.
        segment.get(at + 4).is_some_and(|kind| (1..=CHANGE_IN_BLOB).contains(kind))
            && Message::parse(&segment[at..]).is_some_and(|message| message.is_sound())
    };
    (from..segment.len()).find(is_sound).unwrap_or(segment.len())
}

/// Whether a segment that was written whole has changed since, other than by being used again.
pub(super) fn has_rotted(segment: &[u8], number: u64) -> bool {
    let mut at = HEADER_LEN;
    while at + MIN_ROOM <= segment.len() {
        match Message::parse(&segment[at..]) {
            Some(message) if message.kind == END && message.segment == number => return false,
            Some(message) if message.is_sound() && message.segment == number => at += message.len(),
            // A crash can keep the middle of a segment's new contents, and not its new header.
            _ => return !messages(segment).any(|later| later.segment > number && later.is_sound()),
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn message(kind: u8, segment: u8, body: &[u8]) -> Vec<u8> {
        let header = [kind, body.len() as u8, segment, 9];
        let sum = !crc32fast::hash(&[body, &header].concat());
        [&sum.to_le_bytes(), &header[..], body].concat()
    }

    #[test]
    fn rot_is_told_from_a_segment_that_was_being_used_again() {
        let [old, new] = [3, 8].map(|segment| message(CHANGE, segment, &[0; 40]));
        let whole = [&[0; HEADER_LEN], &old[..], &old, &old, &message(END, 3, &[0; 30])].concat();
        assert!(!has_rotted(&whole, 3));

        let mut changed = whole.clone();
        changed[HEADER_LEN + old.len() + 9] ^= 1;
        assert!(has_rotted(&changed, 3));
        assert_eq!(messages(&changed).filter(Message::is_sound).count(), 3);

        changed[HEADER_LEN + old.len() + 9..][..new.len()].copy_from_slice(&new);
        assert!(!has_rotted(&changed, 3));
    }

    proptest! {
        #[test]
        fn any_bytes_are_read_within_their_bounds(
            bytes in vec(prop_oneof![0..12u8, any::<u8>()], 0..300),
        ) {
            has_rotted(&bytes, 0);
            for message in messages(&bytes) {
                prop_assert!(message.len() <= bytes.len() - HEADER_LEN);
                message.contents(message.body);
            }
            if let Some(Contents::Page { entries, .. }) = parse_leaf(Cursor(&bytes)) {
                prop_assert!(entries.len() <= bytes.len() / 2);
            }
        }
    }
}
