//! Opening a port, for the gRPC servers and the HTTP servers alike.

use std::time::Duration;

use staircase_proto::{Address, ListenError};
use tokio::net::TcpListener;

/// The pause after a failed accept, which usually means that file descriptors have run out.
pub(crate) const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Also gives the address with the port that was picked, if 0 was asked for.
pub(crate) async fn bind(address: &Address) -> Result<(TcpListener, Address), ListenError> {
    let failed = |cause| ListenError::Bind { address: address.clone(), cause };
    let socket = TcpListener::bind((address.host(), address.port())).await.map_err(failed)?;
    let port = socket.local_addr().map_err(failed)?.port();
    Ok((socket, address.with_port(port)))
}
