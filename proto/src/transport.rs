//! Connection settings, and the check that a call reached the node it was meant for.

use std::time::Duration;

use tonic::service::Interceptor;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Status};

use crate::config::ClusterId;
use crate::v1::Reason;
use crate::{Address, Escaped};

/// HTTP/2 flow control. One stream fills 300 Mbit/s at a round trip of 50 ms, and a connection can
/// make its receiver buffer no more than its window.
pub(crate) const STREAM_WINDOW: u32 = 2 << 20;
pub(crate) const CONNECTION_WINDOW: u32 = 16 << 20;
/// The default of 16 KiB costs a system call for each frame.
pub(crate) const FRAME_LEN: u32 = 512 << 10;

/// A peer that was cut off sends no reset; unanswered pings are how we find out.
pub(crate) const PING_INTERVAL: Duration = Duration::from_secs(10);
pub(crate) const PING_TIMEOUT: Duration = Duration::from_secs(20);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

const NODE_HEADER: &str = "staircase-node";

/// A channel that connects on first use, and again after a failure. Needs a Tokio runtime.
pub fn channel(address: &Address) -> Result<Channel, tonic::transport::Error> {
    let endpoint = Endpoint::from_shared(format!("http://{address}"))?
        .connect_timeout(CONNECT_TIMEOUT)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_LEN)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT);
    Ok(endpoint.connect_lazy())
}

/// One node of one cluster. As a client's interceptor, it marks calls as meant for that node.
#[derive(Debug, Clone)]
pub struct NodeIdentity(String);

impl NodeIdentity {
    /// Node `number` of `cluster`.
    pub fn new(cluster: &ClusterId, number: usize) -> Self {
        Self(format!("{cluster}/{number}"))
    }

    /// Refuses a call that is marked for any other node.
    pub fn check(&self, request: Request<()>) -> Result<Request<()>, Status> {
        match request.metadata().get(NODE_HEADER) {
            Some(meant) if *meant != self.0 => Err(Reason::WrongNode.status(format!(
                "this is node {}, not {}; check the addresses in the config",
                self.0,
                Escaped(&String::from_utf8_lossy(meant.as_encoded_bytes())),
            ))),
            _ => Ok(request),
        }
    }
}

impl Interceptor for NodeIdentity {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        let value = self.0.parse().map_err(|error| Reason::Invalid.status(error))?;
        request.metadata_mut().insert(NODE_HEADER, value);
        Ok(request)
    }
}
