//! Certificates that run out while their servers are running.

use std::time::{Duration, SystemTime};

use rcgen::{CertificateParams, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair};
use staircase_client::{ClientConfig, Severity};
use staircase_dealer::{DealerConfig, DealerServer};
use staircase_integration_tests::{Processes, eventually, http};
use staircase_net::transport;
use staircase_party_node::{Node, NodeConfig};
use staircase_proto::{Identity, v1};
use tonic::transport::Channel;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::staircase;

fn text(cluster: &Processes, file: &str) -> String {
    String::from_utf8(cluster.cli.read(&format!("cluster/{file}"))).unwrap()
}

fn owner(cluster: &Processes) -> ClientConfig {
    ClientConfig::load(cluster.cli.path("cluster/client.toml")).unwrap()
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs()
}

/// Gives the key in `folder` a certificate that ends at `expires`.
fn certify_until(cluster: &Processes, folder: &str, holder: &Identity, expires: SystemTime) {
    let ca_key = KeyPair::from_pem(&text(cluster, "ca/ca-key.pem")).unwrap();
    let issuer = Issuer::from_ca_cert_pem(&text(cluster, "ca/ca.pem"), ca_key).unwrap();
    let mut params = CertificateParams::new(holder.dns_names(owner(cluster).cluster())).unwrap();
    params.not_after = expires.into();
    params.extended_key_usages =
        vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    let key = KeyPair::from_pem(&text(cluster, &format!("{folder}/key.pem"))).unwrap();
    let certificate = params.signed_by(&key, &issuer).unwrap();
    cluster.cli.write(&format!("cluster/{folder}/cert.pem"), certificate.pem());
}

/// The CA's certificate with the same name and key, ending at `expires`.
fn ca_until(cluster: &Processes, expires: SystemTime) -> String {
    let mut params = CertificateParams::default();
    let name = format!("Staircase CA {}", owner(cluster).cluster());
    params.distinguished_name.push(rcgen::DnType::CommonName, name);
    params.is_ca = IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    params.not_after = expires.into();
    let key = KeyPair::from_pem(&text(cluster, "ca/ca-key.pem")).unwrap();
    params.self_signed(&key).unwrap().pem()
}

/// Lifetimes to try in turn, since a busy machine may not get a server up within a short one.
fn lifetimes() -> impl Iterator<Item = Duration> {
    [2, 6, 30].into_iter().map(Duration::from_secs)
}

fn channel(cluster: &Processes, server: Identity) -> Channel {
    let owner = owner(cluster);
    let address = match server {
        Identity::Node(number) => owner.nodes()[number - 1].clone(),
        _ => DealerConfig::load(cluster.cli.path("cluster/dealer/dealer.toml")).unwrap().listen,
    };
    transport::channel(&address, owner.security(), owner.cluster(), server).unwrap()
}

async fn grpc_health(channel: &Channel) -> Option<ServingStatus> {
    let reply = HealthClient::new(channel.clone()).check(HealthCheckRequest::default()).await;
    reply.ok().map(|reply| reply.get_ref().status())
}

fn expiry_metric(cluster: &Processes, server: usize) -> u64 {
    let metrics = http(&cluster.monitor(server), "GET /metrics");
    let name = "staircase_certificate_expiry_timestamp_seconds ";
    metrics.lines().find_map(|line| line.strip_prefix(name)).unwrap().parse().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_whose_certificate_runs_out_is_unhealthy_until_it_is_renewed() {
    let cluster = Processes::init(staircase());
    let mut running = None;
    for lifetime in lifetimes() {
        let expires = SystemTime::now() + lifetime;
        certify_until(&cluster, "node-1", &Identity::Node(1), expires);
        let config = NodeConfig::follow(cluster.cli.path("cluster/node-1/node.toml")).unwrap();
        let Ok(node) = Node::start(config).await else { continue };
        let channel = channel(&cluster, Identity::Node(1));
        if grpc_health(&channel).await == Some(ServingStatus::Serving) {
            running = Some((node, channel, expires));
            break;
        }
        node.stop(Duration::ZERO).await;
    }
    let (_node, channel, expires) = running.unwrap();

    let healthz = || http(&cluster.monitor(1), "GET /healthz");
    eventually("/healthz fails", async || healthz().contains(" 503 ")).await;
    assert!(healthz().contains("the certificate of node 1 has expired"));
    let says = async |status| grpc_health(&channel).await == Some(status);
    eventually("gRPC health fails", async || says(ServingStatus::NotServing).await).await;
    assert_eq!(expiry_metric(&cluster, 1), seconds(expires));

    cluster.cli.run("cert renew cluster cluster/node-1").ok();
    eventually("it is healthy again", async || says(ServingStatus::Serving).await).await;
    assert!(healthz().contains(" 200 "));
    let status = cluster.node(1).status(v1::StatusRequest {}).await.unwrap().into_inner();
    assert!(status.certificate_expires > seconds(expires) + 800 * 24 * 3600);
    assert_eq!(expiry_metric(&cluster, 1), status.certificate_expires);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_of_server_is_unhealthy_when_its_ca_has_expired() {
    let mut cluster = Processes::init(staircase());
    let expired = SystemTime::now() - Duration::from_secs(3600);
    let old_ca = ca_until(&cluster, expired);
    let servers = [(0, "dealer"), (1, "node-1"), (Processes::GATEWAY, "gateway")];
    for (server, folder) in servers {
        cluster.cli.write(&format!("cluster/{folder}/ca.pem"), &old_ca);
        cluster.start_server(server);
        let health = format!("health {}", cluster.monitor(server));
        cluster.cli.run(&health).exits(1, "the certificate of a CA above");
        assert_eq!(expiry_metric(&cluster, server), seconds(expired));
    }
    for server in [Identity::Dealer, Identity::Node(1)] {
        let status = grpc_health(&channel(&cluster, server)).await;
        assert_eq!(status, Some(ServingStatus::NotServing));
    }
    let status = cluster.node(1).status(v1::StatusRequest {}).await.unwrap().into_inner();
    assert_eq!(status.certificate_expires, seconds(expired));

    // An expired certificate does no harm beside a newer one of the same CA.
    let both = old_ca + &text(&cluster, "ca/ca.pem");
    for (_, folder) in servers {
        cluster.cli.write(&format!("cluster/{folder}/ca.pem"), &both);
    }
    for (server, folder) in servers {
        let healthy = async || http(&cluster.monitor(server), "GET /healthz").contains(" 200 ");
        eventually(folder, healthy).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn status_still_warns_once_the_dealers_certificate_has_run_out() {
    let cluster = Processes::init(staircase());
    let mut running = None;
    for lifetime in lifetimes() {
        let expires = SystemTime::now() + lifetime;
        certify_until(&cluster, "dealer", &Identity::Dealer, expires);
        let config = DealerConfig::load(cluster.cli.path("cluster/dealer/dealer.toml"));
        let Ok(config) = config else { continue };
        let Ok(dealer) = DealerServer::start(config).await else { continue };
        running = Some((dealer, expires));
        break;
    }
    let (_dealer, expires) = running.unwrap();
    // A certificate is good to the end of its last second.
    eventually("it expires", async || seconds(SystemTime::now()) > seconds(expires)).await;

    let concerns = cluster.client().status("", |_| ()).await.unwrap().concerns();
    let concern = concerns.iter().find(|concern| concern.kind().starts_with("dealer_")).unwrap();
    assert_eq!((concern.kind(), concern.severity()), ("dealer_failing", Severity::Warning));
    assert!(concern.problem().contains("expired"), "{concern:?}");
}

/// Nodes refuse calls on a connection whose certificate has expired, however well it was renewed.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow"]
async fn a_dealer_that_was_renewed_outlives_its_old_certificate() {
    let mut cluster = Processes::init(staircase());
    (1..=6).for_each(|node| cluster.start_server(node));
    let client = cluster.client();
    let mut running = None;
    for lifetime in lifetimes() {
        let expires = SystemTime::now() + lifetime;
        certify_until(&cluster, "dealer", &Identity::Dealer, expires);
        let config = DealerConfig::follow(cluster.cli.path("cluster/dealer/dealer.toml")).unwrap();
        let Ok(dealer) = DealerServer::start(config).await else { continue };
        if client.put("name", "before").await.is_ok() {
            running = Some((dealer, expires));
            break;
        }
        dealer.stop(Duration::ZERO).await;
    }
    let (_dealer, expires) = running.unwrap();

    cluster.cli.run("cert renew cluster cluster/dealer").ok();
    eventually("the old one expires", async || SystemTime::now() > expires).await;
    eventually("a put works", async || client.put("name", "after").await.is_ok()).await;
}
