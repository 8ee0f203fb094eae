//! A caller's end of the network: the channel that takes the place of a connection to a node.

use std::sync::Arc;

use staircase_net::transport::{self, Guarded};
use staircase_proto::NodeNumber;
use tonic::Status;
use tonic::body::Body;

use super::Route;
use super::message::Call;
use crate::process::Process;
use crate::world::World;

pub(crate) fn channel(world: &Arc<World>, process: &Arc<Process>, node: NodeNumber) -> Guarded {
    let route = Route { world: world.clone(), process: process.clone(), node };
    transport::guarded(tower::service_fn(move |request| send(route.clone(), request)))
}

async fn send(route: Route, request: http::Request<Body>) -> Result<http::Response<Body>, Status> {
    let broken = || Status::unavailable("the connection was lost");
    let call = Call::gather(request).await.ok_or_else(broken)?;
    if !route.process.lives_to_send(&call, &route.world.dice) {
        return Err(broken());
    }
    if call.method() == "Read" {
        route.process.reads.notify_waiters();
        // What waits for that comes before the call.
        tokio::task::yield_now().await;
    }
    // As a task, a message stays under way even if its sender stops waiting for the reply.
    match tokio::spawn(route.exchange(call)).await {
        Ok(Ok(reply)) => Ok(reply.into_response()),
        _ => Err(broken()),
    }
}
