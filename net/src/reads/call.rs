//! The reader's end.

use http::header::{CONTENT_TYPE, TE};
use http_body_util::{BodyExt, Full};
use staircase_proto::v1::{ReadRequest, ReadResponse};
use tonic::body::Body;
use tonic::metadata::GRPC_CONTENT_TYPE;
use tonic::{Code, Response, Status};
use tower::ServiceExt;

use super::frames::{self, Joiner};
use crate::transport::Guarded;

/// The replies to one call. Dropping it cancels the call.
pub struct Replies {
    body: Body,
    joiner: Joiner,
    /// How the call ended, once the node has said so.
    status: Option<Status>,
}

/// Calls `Read`.
pub async fn call(channel: Guarded, request: ReadRequest) -> Result<Response<Replies>, Status> {
    let request = http::Request::post(super::PATH)
        .version(http::Version::HTTP_2)
        .header(TE, "trailers")
        .header(CONTENT_TYPE, GRPC_CONTENT_TYPE)
        .body(Body::new(Full::new(frames::whole(&request))))
        .map_err(|error| Status::from_error(error.into()))?;
    let response = channel.oneshot(request).await?;
    // A call that ends before its first reply has its status in the headers, and not in trailers.
    match Status::from_header_map(response.headers()) {
        Some(refusal) if refusal.code() != Code::Ok => Err(refusal),
        None if response.status() != http::StatusCode::OK => {
            Err(Status::unknown(format!("the reply is HTTP {}, and not gRPC", response.status())))
        }
        status => {
            let body = response.into_body();
            let joiner = Joiner::default();
            Ok(Response::new(Replies { body, joiner, status }))
        }
    }
}

impl Replies {
    /// The next reply, or `None` after the last.
    pub async fn message(&mut self) -> Result<Option<ReadResponse>, Status> {
        loop {
            if let Some(reply) = self.joiner.next()? {
                return Ok(Some(reply));
            }
            match &self.status {
                Some(failure) if failure.code() != Code::Ok => return Err(failure.clone()),
                Some(_) if self.joiner.is_between_replies() => return Ok(None),
                Some(_) => return Err(Status::internal("the call ended within a reply")),
                None => {}
            }
            let frame = self.body.frame().await;
            let frame = frame.ok_or_else(|| Status::unknown("the call ended with no status"))??;
            match frame.into_data() {
                Ok(piece) => self.joiner.push(piece),
                Err(end) => self.status = end.trailers_ref().and_then(Status::from_header_map),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use http_body::Frame;
    use http_body_util::StreamBody;

    use super::*;

    #[tokio::test]
    async fn only_a_call_that_says_so_between_replies_ends_well() {
        for (tail, status, end) in [
            (&b""[..], Some(Code::Ok), Ok(None)),
            (b"", Some(Code::DataLoss), Err(Code::DataLoss)),
            (b"\0", Some(Code::Ok), Err(Code::Internal)),
            (b"", None, Err(Code::Unknown)),
        ] {
            let reply = ReadResponse { data: "bytes".into(), key_shares: Vec::new() };
            let trailers = status.map(|code| Status::new(code, "").into_http::<()>());
            let frames = [frames::whole(&reply), Bytes::from_static(tail)].map(Frame::data);
            let frames =
                frames.into_iter().chain(trailers.map(|t| Frame::trailers(t.headers().clone())));
            let frames = futures_util::stream::iter(frames.map(Ok::<_, Status>));
            let body = Body::new(StreamBody::new(frames));
            let mut replies = Replies { body, joiner: Joiner::default(), status: None };
            assert_eq!(replies.message().await.unwrap(), Some(reply));
            assert_eq!(replies.message().await.map_err(|status| status.code()), end);
        }
    }
}
