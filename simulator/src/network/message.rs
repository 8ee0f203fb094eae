//! A gRPC call and its reply as plain values, which can be held up, copied and altered.

use bytes::{Buf, BufMut, Bytes};
use http::{HeaderMap, Uri};
use http_body::Frame;
use http_body_util::{BodyExt, Full, StreamBody};
use prost::Message;
use staircase_net::server::Caller;
use staircase_proto::internal::{Receipt, UploadId};
use staircase_proto::v1;
use tonic::body::Body;
use tonic::metadata::MetadataMap;
use tonic::{Code, Status};

/// Each gRPC message follows a flag for compression, and its length in four bytes.
const PREFIX_LEN: usize = 5;

/// A request, with all of its stream.
#[derive(Clone)]
pub(crate) struct Call {
    uri: Uri,
    headers: HeaderMap,
    pub(crate) body: Bytes,
}

/// A response, with all of its stream.
#[derive(Clone)]
pub(crate) struct Reply {
    headers: HeaderMap,
    pub(crate) body: Bytes,
    trailers: HeaderMap,
}

impl Call {
    /// Waits for the end of `request`. `None` if its sender broke it off.
    pub(crate) async fn gather(request: http::Request<Body>) -> Option<Self> {
        let (parts, body) = request.into_parts();
        let body = body.collect().await.ok()?.to_bytes();
        Some(Self { uri: parts.uri, headers: parts.headers, body })
    }

    /// The RPC's name, such as `Stage`.
    pub(crate) fn method(&self) -> &str {
        self.uri.path().rsplit('/').next().unwrap_or_default()
    }

    /// The last message of the call. For most methods it is the only one.
    pub(crate) fn last_message<M: Message + Default>(&self) -> Option<M> {
        decode(&self.body).pop()
    }

    /// The messages of a share that the call brings, whether it begins or resumes that.
    pub(crate) fn share_messages(&self) -> Vec<v1::StageRequest> {
        match self.method() {
            "Stage" => decode(&self.body),
            "Resume" => {
                let messages = decode::<v1::ResumeRequest>(&self.body);
                messages.into_iter().filter_map(|message| message.next).collect()
            }
            _ => Vec::new(),
        }
    }

    /// The end of that share, if the call brings it.
    pub(crate) fn share_finish(&self) -> Option<v1::StageFinish> {
        self.share_messages().pop()?.finish
    }

    /// The upload that the call is about.
    pub(crate) fn upload(&self) -> Option<UploadId> {
        match self.method() {
            "Stage" => {
                let metadata = MetadataMap::from_headers(self.headers.clone());
                UploadId::of(&tonic::Request::from_parts(metadata, Default::default(), ()))
            }
            // The first message of each begins with the id.
            "Resume" | "Checkpoint" | "Discard" => {
                UploadId::from_field(&decode::<v1::CheckpointRequest>(&self.body).first()?.upload)
            }
            _ => None,
        }
    }

    /// The version that the call commits, if it is a commit by that version's own writer.
    pub(crate) fn writers_commit(&self) -> Option<v1::Manifest> {
        if !matches!(self.method(), "Commit" | "Delete") {
            return None;
        }
        let request: v1::CommitRequest = self.last_message()?;
        request.manifest.filter(|_| !request.seen_committed)
    }

    /// The request as a server hands it to a node.
    pub(crate) fn to_request(&self, caller: Caller) -> http::Request<Body> {
        let mut request = http::Request::new(Body::new(Full::new(self.body.clone())));
        *request.method_mut() = http::Method::POST;
        *request.uri_mut() = self.uri.clone();
        *request.headers_mut() = self.headers.clone();
        request.extensions_mut().insert(caller);
        request
    }
}

impl Reply {
    /// Waits for the end of `response`. `None` if the node broke it off.
    pub(crate) async fn gather(response: http::Response<Body>) -> Option<Self> {
        let (parts, body) = response.into_parts();
        let collected = body.collect().await.ok()?;
        let trailers = collected.trailers().cloned().unwrap_or_default();
        Some(Self { headers: parts.headers, body: collected.to_bytes(), trailers })
    }

    /// Success, with a message that has no fields set.
    pub(crate) fn acknowledgement() -> Self {
        let mut trailers = HeaderMap::new();
        trailers.insert(Status::GRPC_STATUS, http::HeaderValue::from_static("0"));
        Self { headers: HeaderMap::new(), body: encode(&[()]), trailers }
    }

    pub(crate) fn claim_to_be_overtaken(&mut self) {
        let (metadata, (), _) = Receipt::Overtaken.reply(()).into_parts();
        self.headers.extend(metadata.into_headers());
    }

    /// `None` for success.
    pub(crate) fn error(&self) -> Option<Status> {
        let status = Status::from_header_map(&self.trailers);
        let status = status.or_else(|| Status::from_header_map(&self.headers));
        status.filter(|status| status.code() != Code::Ok)
    }

    pub(crate) fn messages<M: Message + Default>(&self) -> Vec<M> {
        decode(&self.body)
    }

    /// Changes each message of the reply.
    pub(crate) fn alter<M: Message + Default>(&mut self, change: impl FnMut(&mut M)) {
        let mut messages = self.messages();
        messages.iter_mut().for_each(change);
        self.body = encode(&messages);
    }

    pub(crate) fn into_response(self) -> http::Response<Body> {
        let data = (!self.body.is_empty()).then(|| Frame::data(self.body));
        let trailers = (!self.trailers.is_empty()).then(|| Frame::trailers(self.trailers));
        let frames = data.into_iter().chain(trailers).map(Ok::<_, Status>);
        let body = Body::new(StreamBody::new(futures_util::stream::iter(frames)));
        let mut response = http::Response::new(body);
        *response.headers_mut() = self.headers;
        response
    }
}

/// The whole messages in `body`.
fn decode<M: Message + Default>(body: &Bytes) -> Vec<M> {
    let mut rest = body.clone();
    let mut messages = Vec::new();
    while rest.len() >= PREFIX_LEN {
        rest.advance(1);
        let len = rest.get_u32() as usize;
        if len > rest.len() {
            break;
        }
        messages.push(M::decode(rest.split_to(len)).expect("the type fits the method"));
    }
    messages
}

fn encode<M: Message>(messages: &[M]) -> Bytes {
    let mut body = Vec::new();
    for message in messages {
        body.put_u8(0);
        body.put_u32(message.encoded_len() as u32);
        body.extend(message.encode_to_vec());
    }
    body.into()
}
