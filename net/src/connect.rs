//! Connecting to a server, and making sure that it is, and stays, the one that was meant.

use std::io;
use std::sync::Arc;

use http::Request;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use staircase_proto::internal::TlsParts;
use staircase_proto::{Address, Certificate, ClusterId, Identity, Security};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;
use tonic::body::Body;
use tonic::transport::{Channel, Endpoint, Error};
use tower::ServiceExt;

use crate::cuttable::Cuttable;
use crate::live::{Live, Settings};
use crate::tls::{self, End};
use crate::transport::{
    CONNECT_TIMEOUT, CONNECTION_WINDOW, FRAME_LEN, Guarded, PING_INTERVAL, PING_TIMEOUT,
    STREAM_WINDOW, WRITE_BUFFER, guarded,
};

/// A channel to `server` of `cluster` that connects on first use, and again after a failure. It
/// needs a Tokio runtime.
///
/// Calls have the server's DNS name as their authority. TLS proves that name; without TLS the
/// server still refuses a call that was meant for another.
pub fn channel(
    address: &Address,
    security: &Security,
    cluster: &ClusterId,
    server: Identity,
) -> Result<Channel, Error> {
    let live = Live::fixed(Settings::new(cluster.clone(), security.clone()));
    let endpoint = endpoint(cluster, &server)?;
    Ok(Target { address: Some(address.clone()), live, server }.channel(&endpoint))
}

/// Like [`channel`], with the address and the credentials that `live` has at each call.
///
/// After a change, new calls take a new connection: a server refuses calls on one whose certificate
/// has expired, however well that was renewed. Calls under way finish on the old connection, unless
/// the change refuses its server.
pub fn following(live: &Live, server: Identity) -> Result<Guarded, Error> {
    let settings = live.get();
    let endpoint = endpoint(&settings.cluster, &server)?;
    let live = live.clone();
    let channel_for = move |settings: &Settings, live: &Live| {
        let address = match server {
            Identity::Node(number) => settings.nodes.get(number.wrapping_sub(1)),
            _ => settings.dealer.as_ref(),
        };
        let target =
            Target { address: address.cloned(), live: live.clone(), server: server.clone() };
        target.channel(&endpoint)
    };
    let channel = channel_for(&settings, &live);
    let latest = Mutex::new((settings, channel));
    let current_channel = Arc::new(move || {
        let (made_from, channel) = &mut *latest.lock();
        let settings = live.get();
        if !Arc::ptr_eq(made_from, &settings) {
            *channel = channel_for(&settings, &live);
            *made_from = settings;
        }
        channel.clone()
    });
    Ok(guarded(tower::service_fn(move |request: Request<Body>| current_channel().oneshot(request))))
}

/// The certificate that `server` shows at `address`, if `settings` accept it. `None` without TLS.
pub async fn certificate_at(
    address: &Address,
    settings: &Settings,
    server: &Identity,
) -> io::Result<Option<Certificate>> {
    match tokio::time::timeout(CONNECT_TIMEOUT, connect(address, settings, server)).await?? {
        Either::Left(stream) => {
            tls::peer_of(stream.get_ref().1).map(Some).map_err(io::Error::other)
        }
        Either::Right(_) => Ok(None),
    }
}

fn endpoint(cluster: &ClusterId, server: &Identity) -> Result<Endpoint, Error> {
    let name = server.dns_names(cluster).concat();
    Ok(Endpoint::from_shared(format!("http://{name}"))?
        .connect_timeout(CONNECT_TIMEOUT)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_LEN)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT))
}

/// Where a channel connects to, and who must answer there.
#[derive(Clone)]
struct Target {
    address: Option<Address>,
    live: Live,
    server: Identity,
}

impl Target {
    fn channel(self, endpoint: &Endpoint) -> Channel {
        endpoint.connect_with_connector_lazy(tower::service_fn(move |_| self.clone().open()))
    }

    /// A connection that lasts for as long as the settings accept its server.
    async fn open(self) -> io::Result<TokioIo<Either<Cuttable<TlsStream<TcpStream>>, TcpStream>>> {
        let Self { address, live, server } = self;
        let address = address.ok_or_else(|| io::Error::other("the config has no such server"))?;
        let settings = live.get();
        let stream = match connect(&address, &settings, &server).await? {
            Either::Left(stream) => stream,
            Either::Right(plain) => return Ok(TokioIo::new(Either::Right(plain))),
        };
        let chain = stream.get_ref().1.peer_certificates().unwrap_or_default().to_vec();
        let refused = async move {
            let reason = live.until_refused(settings, &chain, End::Server(&server)).await;
            tracing::warn!(%address, %reason, "cut a connection");
            io::Error::other(reason.to_string())
        };
        Ok(TokioIo::new(Either::Left(Cuttable::new(stream, refused, ()))))
    }
}

/// Connects, starts TLS unless it is off, and checks that the other end is `server`.
async fn connect(
    address: &Address,
    settings: &Settings,
    server: &Identity,
) -> io::Result<Either<TlsStream<TcpStream>, TcpStream>> {
    let stream = TcpStream::connect((address.host(), address.port())).await?;
    stream.set_nodelay(true)?;
    let Some(own) = TlsParts::of(&settings.security) else { return Ok(Either::Right(stream)) };

    let cluster = &settings.cluster;
    let name = tls::server_name(cluster, server).map_err(io::Error::other)?;
    let mut stream =
        tokio_rustls::TlsConnector::from(own.client.clone()).connect(name, stream).await?;
    let (_, session) = stream.get_mut();
    session.set_buffer_limit(Some(WRITE_BUFFER));
    let checked =
        tls::peer_of(session).and_then(|peer| tls::check(&own, &peer, cluster, Some(server)));
    checked.map_err(|error| io::Error::other(error.to_string()))?;
    Ok(Either::Left(stream))
}
