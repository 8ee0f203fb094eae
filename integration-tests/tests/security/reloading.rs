//! Changes to configs and credentials under servers that keep running.

use std::sync::Arc;

use rustix::process::Signal;
use rustls::pki_types::CertificateDer;
use staircase_client::{Attributes, Client, ClientConfig, PutOptions};
use staircase_dealer::Dealer;
use staircase_integration_tests::{Processes, S3, eventually, http, random_bytes};
use staircase_net::transport;
use staircase_proto::{Identity, v1};
use tonic::Streaming;
use tonic_health::pb::health_client::HealthClient;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};

use crate::staircase;

const TAKEN_UP: &str = "took up the changed config";
const KEPT: &str = "the old settings stay";

/// The line that revokes the key in `folder`.
fn revoking(cluster: &Processes, folder: &str) -> String {
    let shown = cluster.cli.run(&format!("cert show {folder} --json")).json();
    format!("revoked = [{}]", shown["key_id"])
}

async fn logs(cluster: &Processes, server: usize, text: &str) {
    eventually(text, async || cluster.log(server).contains(text)).await;
}

/// A stream from node 1 that stays open for as long as its connection does.
async fn endless_stream(config: &ClientConfig) -> Streaming<HealthCheckResponse> {
    let node = Identity::Node(1);
    let channel = transport::channel(&config.nodes()[0], config.security(), config.cluster(), node);
    let mut health = HealthClient::new(channel.unwrap());
    let mut stream = health.watch(HealthCheckRequest::default()).await.unwrap().into_inner();
    stream.message().await.unwrap();
    stream
}

async fn is_cut(stream: &mut Streaming<HealthCheckResponse>) -> bool {
    matches!(futures_util::poll!(Box::pin(stream.message())), std::task::Poll::Ready(Err(_)))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revoked_callers_streams_are_cut_and_no_broken_file_lets_it_back() {
    let mut cluster = Processes::init(staircase());
    cluster.start_server(1);
    cluster.cli.run("cert issue cluster --name app --role reader --out app").ok();
    let app = ClientConfig::load(cluster.cli.path("app/client.toml")).unwrap();
    let mut revoked_stream = endless_stream(&app).await;
    let mut other_stream = endless_stream(cluster.client().config()).await;
    let is_refused = || cluster.cli.run("ls --config app/client.toml").stderr.contains("revoked");

    let metrics = || http(&cluster.monitor(1), "GET /metrics");

    let file = "node-1/node.toml";
    let revoked = revoking(&cluster, "app");
    cluster.edit(file, "revoked = []", &format!("scrub_rate = 1\n{revoked}"));
    eventually("the stream is cut", async || is_cut(&mut revoked_stream).await).await;
    assert!(is_refused());
    logs(&cluster, 1, "only after a restart").await;
    assert!(cluster.log(1).contains("scrub_rate"));

    // A file that is cut off within a line does not parse, and one cut off between lines does.
    let whole = String::from_utf8(cluster.cli.read(&format!("cluster/{file}"))).unwrap();
    let line = whole.find("revoked = [").unwrap();
    for (len, cause) in [(line + 20, ", line "), (line, "`revoked` is gone")] {
        cluster.cli.write(&format!("cluster/{file}"), &whole[..len]);
        logs(&cluster, 1, cause).await;
        assert!(is_refused());
        assert!(metrics().contains("staircase_config_rejected 1"));
    }

    cluster.cli.write(&format!("cluster/{file}"), whole.replace(&revoked, "revoked = []"));
    eventually("the key is accepted again", async || !is_refused()).await;
    assert!(metrics().contains("staircase_config_rejected 0"));
    assert!(!is_cut(&mut other_stream).await);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow"]
async fn credentials_that_would_lock_a_node_out_are_not_taken_up() {
    let mut cluster = Processes::init(staircase());
    cluster.start_server(1);
    let cli = &cluster.cli;
    cli.run("cert issue cluster --node 1 --out new").ok();
    cli.run("init foreign").ok();
    cli.run("cert issue cluster --node 1 --ca foreign/ca --out stranger").ok();
    let install = |folder: &str, files: &[&str]| {
        for file in files {
            cli.write(&format!("cluster/node-1/{file}"), cli.read(&format!("{folder}/{file}")));
        }
    };
    for (folder, files, cause) in [
        ("new", &["cert.pem"][..], "do not go together"),
        ("cluster/node-2", &["cert.pem", "key.pem"], "that of node 2, not of node 1"),
        ("stranger", &["cert.pem", "key.pem"], "no CA in `ca` issued"),
    ] {
        install(folder, files);
        logs(&cluster, 1, cause).await;
        cluster.node(1).status(v1::StatusRequest {}).await.unwrap();
    }
    assert!(cluster.log(1).contains(KEPT) && !cluster.log(1).contains(TAKEN_UP));

    // A caller that refuses the old key gets through once the node has the new one.
    cli.run("cert issue cluster --node 1 --out newer").ok();
    cluster.edit("client.toml", "revoked = []", &revoking(&cluster, "new"));
    for (folder, accepted) in [("new", false), ("newer", true)] {
        install(folder, &["cert.pem", "key.pem"]);
        let answers = async || cluster.node(1).status(v1::StatusRequest {}).await.is_ok();
        eventually(folder, async || answers().await == accepted).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow"]
async fn a_ca_that_is_no_longer_trusted_loses_its_connections() {
    let mut cluster = Processes::init(staircase());
    cluster.cli.run("init foreign").ok();
    cluster
        .cli
        .run("cert issue cluster --name guest --role reader --ca foreign/ca --out guest")
        .ok();
    let own_ca = cluster.cli.read("cluster/ca/ca.pem");
    let both = [own_ca.clone(), cluster.cli.read("foreign/ca/ca.pem")].concat();
    cluster.cli.write("guest/ca.pem", &both);
    cluster.cli.write("cluster/node-1/ca.pem", &both);
    cluster.start_server(1);
    let guest = ClientConfig::load(cluster.cli.path("guest/client.toml")).unwrap();
    let mut stream = endless_stream(&guest).await;

    cluster.cli.write("cluster/node-1/ca.pem", own_ca);
    eventually("the stream is cut", async || is_cut(&mut stream).await).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow"]
async fn an_upload_under_way_survives_a_renewal_and_leaves_a_revoked_node() {
    let cluster = Processes::start_patient(staircase());
    let config = ClientConfig::follow(cluster.cli.path("cluster/client.toml")).unwrap();
    let client = Client::new(config).unwrap();
    let dealer = Dealer::new(client.clone());
    let data = random_bytes(1, 3 << 20);
    let mut upload = dealer.upload("name", &PutOptions::default()).await.unwrap();
    upload.write(data.slice(..2 << 20)).await.unwrap();

    cluster.cli.run("cert renew cluster cluster/client").ok();
    let revoked = revoking(&cluster, "cluster/node-2");
    cluster.edit("client.toml", "revoked = []", &revoked);
    cluster.edit("dealer/dealer.toml", "revoked = []", &revoked);
    let refuses_node_2 = async || {
        let status = client.node_status().await.remove(1);
        status.is_err_and(|failure| failure.cause().contains("node 2 is revoked"))
    };
    eventually("the library refuses the node", refuses_node_2).await;

    upload.write(data.slice(2 << 20..)).await.unwrap();
    let report = upload.finish(Attributes::default()).await.unwrap();
    assert_eq!(Vec::from_iter(report.missed.iter().map(|failure| failure.node())), [2]);
    assert_eq!(client.get("name").await.unwrap(), data);

    logs(&cluster, 0, TAKEN_UP).await;
    let report = client.put("other", "by the dealer").await.unwrap();
    assert!(report.missed[0].cause().contains("node 2 is revoked"), "{report:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dealer_and_a_gateway_follow_a_node_to_its_new_address() {
    let mut cluster = Processes::start_patient(staircase());
    cluster.start_server(Processes::GATEWAY);
    let s3 = S3::new(&cluster);
    s3.send("PUT /bucket", "").is(200, "");
    cluster.cli.pipe("put name", b"before").ok();

    let old = cluster.client().config().nodes()[2].to_string();
    cluster.stop(3, Signal::KILL);
    cluster.move_node(3);
    let new = cluster.client().config().nodes()[2].to_string();
    cluster.edit("gateway/gateway.toml", &old, &new);
    cluster.start_server(3);
    // With node 4 down too, no write succeeds without node 3.
    cluster.stop(4, Signal::KILL);

    logs(&cluster, 0, TAKEN_UP).await;
    logs(&cluster, Processes::GATEWAY, TAKEN_UP).await;
    cluster.cli.pipe("put name", b"after").ok();
    s3.send("PUT /bucket/key", "after").is(200, "");
    assert!(http(&cluster.monitor(0), "GET /").contains(&new));
}

/// Whether a caller that trusts only `certificate` can start TLS with `address`.
async fn shows(address: &str, certificate: &CertificateDer<'static>) -> bool {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(certificate.clone()).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config = rustls::ClientConfig::builder_with_provider(provider);
    let config =
        config.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
    let connector = tokio_rustls::TlsConnector::from(Arc::new(config.with_no_client_auth()));
    let socket = tokio::net::TcpStream::connect(address).await.unwrap();
    connector.connect("gateway.test".try_into().unwrap(), socket).await.is_ok()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow"]
async fn a_gateway_takes_up_a_new_https_certificate() {
    let mut cluster = Processes::init(staircase());
    let install = |cluster: &Processes, last_year| {
        let mut params = rcgen::CertificateParams::new(["gateway.test".to_owned()]).unwrap();
        params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
        let key = rcgen::KeyPair::generate().unwrap();
        let certificate = params.self_signed(&key).unwrap();
        cluster.cli.write("cluster/gateway/https-cert.pem", certificate.pem());
        cluster.cli.write("cluster/gateway/https-key.pem", key.serialize_pem());
        certificate.der().clone()
    };
    install(&cluster, 2001);
    cluster.edit("gateway/gateway.toml", "# https =", "https =");
    cluster.start_server(Processes::GATEWAY);
    let health = format!("health {}", cluster.monitor(Processes::GATEWAY));
    cluster.cli.run(&health).exits(1, "the `https` certificate has expired");

    let renewed = install(&cluster, 3001);
    let address = cluster.s3_env()["AWS_ENDPOINT_URL"].replace("http://", "");
    eventually("it shows the new one", async || shows(&address, &renewed).await).await;
    cluster.cli.run(&health).ok();
}
