//! What gRPC over mutual TLS can do on this machine with none of Staircase behind it: six server
//! processes that send or drop bytes in memory. It has the system's allocator, which wipes nothing.
//!
//! Given the folder of a cluster, for its certificates, it prints "NAME VALUE" lines.
#![allow(clippy::unwrap_used, clippy::print_stdout)]

use std::convert::Infallible;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use staircase_client::ClientConfig;
use staircase_net::transport;
use staircase_proto::limits::CHUNK_LEN;
use staircase_proto::v1::party_node_client::PartyNodeClient;
use staircase_proto::{Address, Identity, v1};
use tonic::server::Grpc;
use tonic::{Request, Response, Status, Streaming};
use tonic_prost::ProstCodec;
use tower::service_fn;

/// Messages in each stream.
const MESSAGES: usize = 1024;

static CHUNK: [u8; CHUNK_LEN] = [1; CHUNK_LEN];

#[tokio::main]
async fn main() {
    let args: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    match &args[..] {
        [folder, serve] if serve == "serve" => self::serve(folder.as_ref()).await,
        [folder] if Path::new(folder).is_dir() => measure(folder.as_ref()).await,
        _ => println!("bare: nothing to do without a cluster's folder; bench/run.py runs it"),
    }
}

async fn answer(
    request: tonic::codegen::http::Request<tonic::body::Body>,
) -> Result<tonic::codegen::http::Response<tonic::body::Body>, Infallible> {
    let read = |_: Request<v1::ReadRequest>| async {
        let reply = v1::ReadResponse { data: Bytes::from_static(&CHUNK), key_shares: Vec::new() };
        Ok(Response::new(stream::repeat(Ok::<_, Status>(reply)).take(MESSAGES)))
    };
    let stage = |request: Request<Streaming<v1::StageRequest>>| async {
        assert_eq!(request.into_inner().count().await, MESSAGES);
        Ok(Response::new(v1::StageResponse::default()))
    };
    let stat = |_: Request<v1::StatRequest>| async { Ok(Response::new(v1::NameState::default())) };
    Ok(match request.uri().path().rsplit('/').next() {
        Some("Read") => {
            Grpc::new(ProstCodec::default()).server_streaming(service_fn(read), request).await
        }
        Some("Stage") => {
            Grpc::new(ProstCodec::default()).client_streaming(service_fn(stage), request).await
        }
        _ => Grpc::new(ProstCodec::default()).unary(service_fn(stat), request).await,
    })
}

/// Prints its port, and serves one connection until its input closes.
async fn serve(folder: &Path) {
    std::thread::spawn(|| std::process::exit(std::io::stdin().read(&mut [0]).map_or(1, |_| 0)));
    let certificate = |file| CertificateDer::from_pem_file(folder.join(file)).unwrap();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(certificate("ca.pem")).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let callers =
        rustls::server::WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
    let key = PrivateKeyDer::from_pem_file(folder.join("key.pem")).unwrap();
    let tls =
        rustls::ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let tls = tls.unwrap().with_client_cert_verifier(callers.build().unwrap());
    let tls = Arc::new(tls.with_single_cert(vec![certificate("cert.pem")], key).unwrap());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    println!("{}", listener.local_addr().unwrap().port());
    let (socket, _) = listener.accept().await.unwrap();
    socket.set_nodelay(true).unwrap();

    let mut socket = tokio_rustls::TlsAcceptor::from(tls).accept(socket).await.unwrap();
    socket.get_mut().1.set_buffer_limit(Some(272 << 10));
    // The HTTP/2 server that tonic's own wraps, with large windows and frames.
    hyper::server::conn::http2::Builder::new(hyper_util::rt::TokioExecutor::new())
        .initial_stream_window_size(2 << 20)
        .initial_connection_window_size(16 << 20)
        .max_frame_size(256 << 10)
        .serve_connection(
            hyper_util::rt::TokioIo::new(socket),
            hyper::service::service_fn(|request| answer(request.map(tonic::body::Body::new))),
        )
        .await
        .unwrap_or_default();
}

async fn median(runs: usize, work: impl AsyncFn()) -> f64 {
    let mut times = Vec::new();
    for _ in 0..runs {
        let started = Instant::now();
        work().await;
        times.push(started.elapsed());
    }
    times.sort_unstable();
    times[runs / 2].as_secs_f64()
}

async fn measure(folder: &Path) {
    let config = ClientConfig::load(folder.join("client.toml")).unwrap();
    let mut servers = Vec::new();
    let mut nodes = Vec::new();
    for number in 1..=6 {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.arg(folder.join(format!("node-{number}"))).arg("serve");
        let mut server = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let port = BufReader::new(server.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let address = Address::loopback(port.parse().unwrap());
        let channel = transport::channel(
            &address,
            config.security(),
            config.cluster(),
            Identity::Node(number),
        );
        nodes.push(PartyNodeClient::new(channel.unwrap()));
        servers.push(server);
    }
    let mib = (6 * MESSAGES * CHUNK_LEN) as f64 / f64::from(1 << 20);
    let stat = async |mut node: PartyNodeClient<_>| {
        drop(node.stat(v1::StatRequest::default()).await.unwrap())
    };
    let fan_out = median(5000, async || drop(join_all(nodes.iter().cloned().map(stat)).await));
    println!("fan_out_seconds {}", fan_out.await);
    for upload in [false, true] {
        let transfer = |mut node: PartyNodeClient<_>| {
            tokio::spawn(async move {
                if upload {
                    let message =
                        v1::StageRequest { steps: vec![Bytes::from_static(&CHUNK)], finish: None };
                    node.stage(stream::repeat(message).take(MESSAGES)).await.unwrap();
                } else {
                    let replies = node.read(v1::ReadRequest::default()).await.unwrap().into_inner();
                    assert_eq!(replies.count().await, MESSAGES);
                }
            })
        };
        let all = async || {
            join_all(nodes.iter().cloned().map(transfer)).await.into_iter().for_each(Result::unwrap)
        };
        println!(
            "{}_mib_per_second {}",
            if upload { "up" } else { "down" },
            mib / median(3, all).await
        );
    }
    for mut server in servers {
        server.wait().unwrap();
    }
}
