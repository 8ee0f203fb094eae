//! The node's end.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, stream};
use http::HeaderMap;
use http::header::CONTENT_TYPE;
use http_body::Frame;
use http_body_util::StreamBody;
use staircase_proto::limits::MAX_MESSAGE_LEN;
use staircase_proto::v1::party_node_server::{PartyNode, PartyNodeServer};
use staircase_proto::v1::{ReadRequest, ReadResponse};
use tonic::body::Body;
use tonic::codec::Codec;
use tonic::metadata::{GRPC_CONTENT_TYPE, MetadataValue};
use tonic::service::Routes;
use tonic::{Request, Status, Streaming};
use tonic_prost::ProstCodec;

use super::frames;

/// The routes of the whole service. The other methods go through the generated server.
pub fn routes(node: impl PartyNode) -> Routes {
    let node = Arc::new(node);
    let generated =
        PartyNodeServer::from_arc(node.clone()).max_decoding_message_size(MAX_MESSAGE_LEN);
    let read = tower::service_fn(move |request: http::Request<_>| {
        let answer = answer(node.clone(), request.map(Body::new));
        async { Ok::<_, Infallible>(answer.await.unwrap_or_else(Status::into_http)) }
    });
    Routes::new(generated).into_axum_router().route_service(super::PATH, read).into()
}

/// Does for `Read` what the generated server does for the other methods.
async fn answer(
    node: Arc<impl PartyNode>,
    request: http::Request<Body>,
) -> Result<http::Response<Body>, Status> {
    let (parts, body) = request.into_parts();
    if parts.headers.get("grpc-encoding").is_some_and(|encoding| encoding != "identity") {
        let mut refusal = Status::unimplemented("compressed requests are not supported");
        refusal
            .metadata_mut()
            .insert("grpc-accept-encoding", MetadataValue::from_static("identity"));
        return Err(refusal);
    }
    let decoder = ProstCodec::<ReadResponse, ReadRequest>::default().decoder();
    let mut body = Streaming::new_request(decoder, body, None, Some(MAX_MESSAGE_LEN));
    let request = body.message().await?.ok_or_else(|| Status::internal("the request is empty"))?;
    body.trailers().await?;
    let replies = node.read(Request::from_http(http::Request::from_parts(parts, request))).await?;

    let mut response = http::Response::new(body_of(replies.into_inner().boxed()));
    response.headers_mut().insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
    Ok(response)
}

/// The pieces of each reply, and then trailers that say how the call ended.
fn body_of(replies: BoxStream<'static, Result<ReadResponse, Status>>) -> Body {
    // The state is the replies that are left, or `None` once the trailers are out.
    let batches = stream::unfold(Some(replies), |replies| async {
        let mut replies = replies?;
        match replies.next().await {
            Some(Ok(reply)) => {
                let frames = frames::pieces(reply).into_iter().map(|piece| Ok(Frame::data(piece)));
                Some((frames.collect(), Some(replies)))
            }
            Some(Err(failure)) => Some((vec![trailers(&failure)], None)),
            None => Some((vec![trailers(&Status::ok(""))], None)),
        }
    });
    Body::new(StreamBody::new(batches.flat_map(stream::iter)))
}

fn trailers(status: &Status) -> Result<Frame<Bytes>, Status> {
    let mut trailers = HeaderMap::new();
    status.add_header(&mut trailers)?;
    Ok(Frame::trailers(trailers))
}
