//! gRPC's framing of messages: a flag, a length and the bytes.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use prost::Message;
use prost::encoding::{WireType, encode_key, encode_varint};
use staircase_proto::limits::MAX_REPLY_LEN;
use staircase_proto::v1::ReadResponse;
use tonic::Status;

/// One byte that says whether the message is compressed, and four for its length.
const HEADER_LEN: usize = 5;
const UNCOMPRESSED: u8 = 0;

/// The number of the field `ReadResponse.data`.
const DATA_FIELD: u32 = 1;

/// Fewer bytes are cheaper to copy than to send by themselves.
const MIN_SEPARATE_LEN: usize = 16 << 10;

/// The header of a message of `len` bytes, and the part of it that is in `message`.
fn start(message: &impl Message, len: usize) -> BytesMut {
    let mut bytes = BytesMut::with_capacity(HEADER_LEN + message.encoded_len());
    bytes.put_u8(UNCOMPRESSED);
    bytes.put_u32(len as u32);
    // The buffer grows, so this cannot fail.
    let _ = message.encode(&mut bytes);
    bytes
}

/// A message with its header, in one piece.
pub(super) fn whole(message: &impl Message) -> Bytes {
    start(message, message.encoded_len()).freeze()
}

/// A reply's bytes, of which the share bytes come last and as they are. Protobuf allows fields in any
/// order.
pub(super) fn pieces(mut reply: ReadResponse) -> Vec<Bytes> {
    if reply.data.len() < MIN_SEPARATE_LEN {
        return vec![whole(&reply)];
    }
    let len = reply.encoded_len();
    let data = std::mem::take(&mut reply.data);
    let mut start = start(&reply, len);
    encode_key(DATA_FIELD, WireType::LengthDelimited, &mut start);
    encode_varint(data.len() as u64, &mut start);
    vec![start.freeze(), data]
}

/// Turns pieces of any size back into replies. The piece that ends a reply is not copied.
#[derive(Default)]
pub(super) struct Joiner {
    /// The part of the next reply that came in earlier pieces.
    start: BytesMut,
    piece: Bytes,
}

impl Joiner {
    /// Call it only after [`next`](Self::next) gave `None`.
    pub(super) fn push(&mut self, piece: Bytes) {
        self.piece = piece;
    }

    pub(super) fn is_between_replies(&self) -> bool {
        self.start.is_empty()
    }

    /// `None` if it needs another piece.
    pub(super) fn next(&mut self) -> Result<Option<ReadResponse>, Status> {
        // The header comes first, so that a bad length is refused before any more is stored.
        let missing = HEADER_LEN.saturating_sub(self.start.len());
        self.start.put((&mut self.piece).take(missing));
        let Some(&[flag, len @ ..]) = self.start.first_chunk::<HEADER_LEN>() else {
            return Ok(None);
        };
        let len = u32::from_be_bytes(len) as usize;
        if flag != UNCOMPRESSED || len > MAX_REPLY_LEN {
            let message = format!("a reply is compressed, or has over {MAX_REPLY_LEN} bytes");
            return Err(Status::out_of_range(message));
        }
        let missing = HEADER_LEN + len - self.start.len();
        if self.piece.len() < missing {
            self.start.put(&mut self.piece);
            return Ok(None);
        }
        let start = std::mem::take(&mut self.start).freeze().slice(HEADER_LEN..);
        let reply = ReadResponse::decode(start.chain(self.piece.split_to(missing)));
        reply.map(Some).map_err(|error| Status::internal(error.to_string()))
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn replies() -> Vec<ReadResponse> {
        let reply = |(len, keys)| ReadResponse {
            data: (0..len).map(|i: usize| (i % 251) as u8).collect(),
            key_shares: vec![Bytes::from_static(&[7; 32]); keys],
        };
        [(MIN_SEPARATE_LEN, 3), (0, 0), (MIN_SEPARATE_LEN - 1, 1), (70_000, 0)].map(reply).into()
    }

    fn join(pieces: impl IntoIterator<Item = Bytes>) -> Result<(Vec<ReadResponse>, bool), Status> {
        let mut joiner = Joiner::default();
        let mut replies = Vec::new();
        for piece in pieces {
            joiner.push(piece);
            while let Some(reply) = joiner.next()? {
                replies.push(reply);
            }
        }
        Ok((replies, joiner.is_between_replies()))
    }

    #[test]
    fn share_bytes_arrive_without_a_copy() {
        let sent = replies();
        let (got, _) = join(sent.iter().cloned().flat_map(pieces)).unwrap();
        assert_eq!(got, sent);
        assert!([0, 3].iter().all(|&i| got[i].data.as_ptr() == sent[i].data.as_ptr()));
    }

    #[test]
    fn replies_come_out_whole_however_they_were_cut() {
        let ours = Vec::from_iter(replies().into_iter().flat_map(pieces));
        for all in [ours, replies().iter().map(whole).collect()].map(|all| all.concat()) {
            for size in [1, 4, 5, 6, 1000, MIN_SEPARATE_LEN, all.len()] {
                let cut = |all: &[u8]| join(all.chunks(size).map(Bytes::copy_from_slice)).unwrap();
                assert_eq!(cut(&all), (replies(), true));
                assert_eq!(cut(&all[..all.len() - 1]), (replies()[..3].to_vec(), false));
            }
        }
    }

    #[test]
    fn altered_bytes_mean_the_same_however_they_were_cut() {
        let reply = ReadResponse { data: "share".into(), key_shares: vec!["key".into(); 2] };
        let mut rng = StdRng::seed_from_u64(1);
        let mut refused = 0;
        for _ in 0..5000 {
            let mut all = whole(&reply).repeat(3);
            let at = rng.random_range(0..all.len());
            let size = rng.random_range(1..30);
            all[at] = rng.random();
            let cut = |size| join(all.chunks(size).map(Bytes::copy_from_slice)).ok();
            assert_eq!(cut(size), cut(all.len()), "{all:?} in pieces of {size}");
            refused += usize::from(cut(size).is_none());
        }
        assert!((500..4500).contains(&refused), "{refused}");
    }

    #[test]
    fn a_bad_reply_is_refused_before_it_is_stored() {
        let too_long = [&[0][..], &(MAX_REPLY_LEN as u32 + 1).to_be_bytes()].concat();
        for bytes in [too_long, vec![1, 0, 0, 0, 0], vec![0, 0, 0, 0, 2, 0x0A, 9]] {
            assert!(join([bytes.into()]).is_err());
        }
    }
}
