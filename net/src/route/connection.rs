//! One HTTP/2 connection to a server.

use std::error::Error;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::{CONTENT_TYPE, TE};
use http::{Request, Response, Uri};
use http_body::Frame;
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tonic::body::Body;
use tonic::metadata::GRPC_CONTENT_TYPE;
use tonic::{Code, Status};

use crate::connect::Target;
use crate::transport::{
    CONNECTION_WINDOW, FRAME_LEN, PING_INTERVAL, PING_TIMEOUT, SEND_BUFFER, STREAM_WINDOW,
};
use crate::wire::Meter;

/// It closes once its clones are dropped and its calls have ended.
#[derive(Clone)]
pub(super) struct Connection {
    sender: SendRequest<Pieces>,
    origin: Uri,
    meter: Arc<Meter>,
}

/// A call that got no response.
pub(super) struct Unanswered {
    pub(super) status: Status,
    /// The request, if none of it was sent.
    pub(super) unsent: Option<Box<Request<Body>>>,
}

impl Connection {
    pub(super) async fn open(target: Target, origin: Uri) -> io::Result<Self> {
        let (stream, meter) = target.open().await?;
        let (sender, connection) = Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_LEN)
            .max_send_buf_size(SEND_BUFFER)
            .keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(|error| io::Error::other(lost(&error).message()))?;
        // Its calls report how it ended.
        tokio::spawn(connection);
        Ok(Self { sender, origin, meter })
    }

    pub(super) fn is_open(&self) -> bool {
        !self.sender.is_closed()
    }

    /// The connection, if its server answers a health check on it. A server that is at its limit
    /// keeps a connection open for a while, only to refuse its calls.
    pub(super) async fn if_admitted(self) -> io::Result<Self> {
        const EMPTY_MESSAGE: Bytes = Bytes::from_static(&[0; 5]);
        let request = Request::post("/grpc.health.v1.Health/Check")
            .header(TE, "trailers")
            .header(CONTENT_TYPE, GRPC_CONTENT_TYPE)
            .body(Body::new(Full::new(EMPTY_MESSAGE)))
            .map_err(io::Error::other)?;
        let response = self.clone().send(request).await;
        let response = response.map_err(|unanswered| io::Error::other(unanswered.status))?;
        // Only the code is read. Tonic panics on details that are not base64.
        let code = response.headers().get(Status::GRPC_STATUS);
        match code.map(|code| Code::from_bytes(code.as_bytes())) {
            Some(refusal) if refusal != Code::Ok => Err(io::Error::other(refusal.description())),
            _ => Ok(self),
        }
    }

    pub(super) async fn send(
        mut self,
        mut request: Request<Body>,
    ) -> Result<Response<Body>, Unanswered> {
        let mut uri = self.origin.into_parts();
        uri.path_and_query = request.uri().path_and_query().cloned();
        *request.uri_mut() = Uri::from_parts(uri).map_err(|error| Unanswered {
            status: Status::from_error(error.into()),
            unsent: None,
        })?;
        let request = request.map(|body| Pieces { body, rest: Bytes::new(), meter: self.meter });
        match self.sender.try_send_request(request).await {
            Ok(response) => Ok(response.map(|body| Body::new(body.map_err(|error| lost(&error))))),
            Err(mut failure) => Err(Unanswered {
                unsent: failure.take_message().map(|unsent| Box::new(unsent.map(|all| all.body))),
                status: lost(failure.error()),
            }),
        }
    }
}

/// The status of a call whose connection or stream broke, in our own words where a library's would
/// mean nothing to a user.
fn lost(error: &hyper::Error) -> Status {
    const CLOSED: &str = "the other end closed it";
    /// Parts of the ways in which rustls, h2 and hyper say that.
    const WORDS_FOR_CLOSED: [&str; 6] = [
        "close_notify",
        "roken pipe",
        "end of file",
        "closed",
        "canceled",
        "not a result of an error",
    ];

    let error: &dyn Error = error;
    let root = std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error);
    let cause = root.to_string();
    let cause = if WORDS_FOR_CLOSED.iter().any(|words| cause.contains(words)) {
        CLOSED
    } else if cause.contains("timed out") {
        // The kernel gave up, or we did and h2 kept only the kind of our error.
        "nothing moved on it for too long"
    } else {
        &cause
    };
    Status::unavailable(format!("the connection was lost: {cause}"))
}

/// A request, in pieces that suit the link.
///
/// Nothing can pass a frame that has begun to leave. A server of release 0.1.0 also hangs up unless a
/// whole frame, or the answer to its ping, arrives every 30 seconds.
struct Pieces {
    body: Body,
    rest: Bytes,
    meter: Arc<Meter>,
}

impl http_body::Body for Pieces {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        if self.rest.is_empty() {
            let frame = ready!(Pin::new(&mut self.body).poll_frame(cx)?);
            match frame.map(Frame::into_data) {
                Some(Ok(data)) => self.rest = data,
                Some(Err(trailers)) => return Poll::Ready(Some(Ok(trailers))),
                None => return Poll::Ready(None),
            }
        }
        let len = self.rest.len().min(self.meter.piece_len());
        Poll::Ready(Some(Ok(Frame::data(self.rest.split_to(len)))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }
}
