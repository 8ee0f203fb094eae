//! Connecting to a server, and making sure that it is, and stays, the one that was meant.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use staircase_proto::internal::TlsParts;
use staircase_proto::limits::IDLE_TIMEOUT;
use staircase_proto::{Address, Certificate, ClusterId, Identity, Security};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;
use tonic::transport::{Channel, Endpoint, Error};

use crate::cuttable::Cuttable;
use crate::dial;
use crate::live::{Live, Settings};
use crate::route::Route;
use crate::tls::{self, End};
use crate::transport::{
    CONNECTION_WINDOW, FRAME_LEN, Guarded, PING_INTERVAL, PING_TIMEOUT, REACH_TIMEOUT,
    STREAM_WINDOW, WRITE_BUFFER, guarded,
};
use crate::wire::{Limiter, Meter, Socket, Traffic};

/// A socket, with TLS or without.
type Stream = Either<TlsStream<Socket>, Socket>;

/// A plain tonic channel to `server` of `cluster`, for generated clients. It connects on first use,
/// and again after a failure. It needs a Tokio runtime.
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
    let endpoint = Endpoint::from_shared(origin(cluster, &server))?
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_LEN)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT);
    let target = Target { address: Some(address.clone()), live, server, wiring: Wiring::default() };
    let open = move |_| {
        let target = target.clone();
        async move { target.open().await.map(|(stream, _)| TokioIo::new(stream)) }
    };
    Ok(endpoint.connect_with_connector_lazy(tower::service_fn(open)))
}

/// The way to `server`, with the address and the credentials that `live` has at each call. Its bytes
/// count against `limiter`.
///
/// After a change, new calls take a new connection: a server refuses calls on one whose certificate
/// has expired, however well that was renewed. Calls under way finish on the old connection, unless
/// the change refuses its server.
pub fn following(
    live: &Live,
    server: Identity,
    limiter: Option<Limiter>,
) -> Result<Guarded, http::uri::InvalidUri> {
    let settings = live.get();
    let origin: http::Uri = origin(&settings.cluster, &server).parse()?;
    let live = live.clone();
    let traffic = Traffic::default();
    let wiring = Wiring { traffic: traffic.clone(), limiter };
    let route_for = {
        let live = live.clone();
        move |settings: &Settings| {
            let address = match server {
                Identity::Node(number) => settings.nodes.get(number.wrapping_sub(1)),
                _ => settings.dealer.as_ref(),
            };
            let target = Target {
                address: address.cloned(),
                live: live.clone(),
                server: server.clone(),
                wiring: wiring.clone(),
            };
            Arc::new(Route::new(target, origin.clone(), wiring.traffic.clone()))
        }
    };
    let route = route_for(&settings);
    let latest = Mutex::new((settings, route));
    let current_route = Arc::new(move || {
        let (made_from, route) = &mut *latest.lock();
        let settings = live.get();
        if !Arc::ptr_eq(made_from, &settings) {
            *route = route_for(&settings);
            *made_from = settings;
        }
        route.clone()
    });
    let calls = tower::service_fn(move |request| current_route().call(request));
    Ok(guarded(calls).with_traffic(traffic))
}

/// The certificate that `server` shows at `address`, if `settings` accept it. `None` without TLS.
pub async fn certificate_at(
    address: &Address,
    settings: &Settings,
    server: &Identity,
) -> io::Result<Option<Certificate>> {
    match connect(address, settings, server, &Wiring::default()).await?.0 {
        Either::Left(stream) => {
            tls::peer_of(stream.get_ref().1).map(Some).map_err(io::Error::other)
        }
        Either::Right(_) => Ok(None),
    }
}

fn origin(cluster: &ClusterId, server: &Identity) -> String {
    format!("http://{}", server.dns_names(cluster).concat())
}

/// Where to connect to, and who must answer there.
#[derive(Clone)]
pub(crate) struct Target {
    address: Option<Address>,
    live: Live,
    server: Identity,
    wiring: Wiring,
}

/// What each new socket is tied to.
#[derive(Clone, Default)]
struct Wiring {
    traffic: Traffic,
    limiter: Option<Limiter>,
}

impl Target {
    /// A connection that lasts for as long as its server is alive, and the settings accept it.
    pub(crate) async fn open(self) -> io::Result<(Cuttable<Stream>, Arc<Meter>)> {
        let Self { address, live, server, wiring } = self;
        let address = address.ok_or_else(|| io::Error::other("the config has no such server"))?;
        let settings = live.get();
        let (stream, meter) = connect(&address, &settings, &server, &wiring).await?;
        let chain = match &stream {
            Either::Left(tls) => tls.get_ref().1.peer_certificates().map(<[_]>::to_vec),
            Either::Right(_) => None,
        };
        let refused = async move {
            let Some(chain) = chain else { return std::future::pending().await };
            let reason = live.until_refused(settings, &chain, End::Server(&server)).await;
            tracing::warn!(%address, %reason, "cut a connection");
            io::Error::other(reason.to_string())
        };
        let watched = meter.clone();
        let cut = async move {
            tokio::select! {
                cause = refused => cause,
                cause = watched.until_dead(IDLE_TIMEOUT) => cause,
            }
        };
        Ok((Cuttable::new(stream, cut, ()), meter))
    }
}

/// Connects to whichever address of the name first proves to be `server`.
async fn connect(
    address: &Address,
    settings: &Settings,
    server: &Identity,
    wiring: &Wiring,
) -> io::Result<(Stream, Arc<Meter>)> {
    let addresses = timeout(REACH_TIMEOUT, dial::resolve(address)).await;
    let addresses = addresses.map_err(|_| timed_out("looking up its name timed out"))??;
    dial::race(addresses, |address| connect_at(address, settings, server, wiring)).await
}

fn timed_out(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, what)
}

/// Connects, starts TLS unless it is off, and checks that the other end is `server`.
async fn connect_at(
    address: SocketAddr,
    settings: &Settings,
    server: &Identity,
    wiring: &Wiring,
) -> io::Result<(Stream, Arc<Meter>)> {
    let stream = timeout(REACH_TIMEOUT, TcpStream::connect(address)).await;
    let stream = stream.map_err(|_| timed_out("connecting timed out"))??;
    let socket = Socket::new(stream, wiring.limiter.clone())?;
    let meter = socket.meter();
    wiring.traffic.add(meter.clone());
    let Some(own) = TlsParts::of(&settings.security) else {
        return Ok((Either::Right(socket), meter));
    };

    let cluster = &settings.cluster;
    let name = tls::server_name(cluster, server).map_err(io::Error::other)?;
    let handshake = tokio_rustls::TlsConnector::from(own.client.clone()).connect(name, socket);
    let mut stream = meter.handshake(handshake).await??;
    let (_, session) = stream.get_mut();
    session.set_buffer_limit(Some(WRITE_BUFFER));
    let checked =
        tls::peer_of(session).and_then(|peer| tls::check(&own, &peer, cluster, Some(server)));
    checked.map_err(|error| io::Error::other(error.to_string()))?;
    Ok((Either::Left(stream), meter))
}
