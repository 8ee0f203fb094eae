//! Every RPC of both services, with every kind of certificate.

use std::collections::BTreeSet;
use std::sync::Arc;

use hyper_util::rt::TokioIo;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use staircase_cli::{Authority, Issued};
use staircase_client::{Client, ErrorKind, Role, Security};
use staircase_dealer::{Dealer, DealerConfig, DealerServer};
use staircase_integration_tests::{Dealt, TestCluster};
use staircase_net::transport;
use staircase_party_node::Node;
use staircase_proto::internal::UploadId;
use staircase_proto::v1::dealer_client::DealerClient;
use staircase_proto::v1::party_node_client::PartyNodeClient;
use staircase_proto::v1::put_request::Part;
use staircase_proto::v1::{self, Reason};
use staircase_proto::{Address, Identity};
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};

const READER: u8 = 1;
const WRITER: u8 = 2;
const ADMIN: u8 = 4;
const ANY: u8 = READER | WRITER | ADMIN;

/// The service, the method, what is special about the request, and who may make it.
const TABLE: &[(&str, &str, &str, u8)] = &[
    ("PartyNode", "Status", "", ANY),
    ("PartyNode", "Stat", "", ANY),
    ("PartyNode", "List", "", ANY),
    ("PartyNode", "Open", "", READER | ADMIN),
    ("PartyNode", "Read", "", READER | ADMIN),
    ("PartyNode", "ReadParts", "", READER | ADMIN),
    ("PartyNode", "Check", "", ADMIN),
    ("PartyNode", "Stage", "", WRITER | ADMIN),
    ("PartyNode", "Checkpoint", "", WRITER | ADMIN),
    ("PartyNode", "Resume", "", WRITER | ADMIN),
    ("PartyNode", "Discard", "", WRITER | ADMIN),
    ("PartyNode", "Commit", "as the author", WRITER | ADMIN),
    ("PartyNode", "Commit", "finishing a staged version", ANY),
    ("PartyNode", "Commit", "of a version that is not staged", WRITER | ADMIN),
    ("PartyNode", "Delete", "", WRITER | ADMIN),
    ("PartyNode", "Touch", "", WRITER | ADMIN),
    ("PartyNode", "Abandon", "", WRITER | ADMIN),
    ("PartyNode", "SetClusterRecord", "", ADMIN),
    ("PartyNode", "Truncate", "", ADMIN),
    ("PartyNode", "Stage", "replacing", ADMIN),
    ("PartyNode", "Forget", "", ADMIN),
    ("PartyNode", "CatchUp", "", ADMIN),
    ("Dealer", "EndJoining", "", ADMIN),
    ("Dealer", "Status", "", ANY),
    ("Dealer", "Verify", "", ADMIN),
    ("Dealer", "Repair", "", ADMIN),
    ("Dealer", "Refresh", "", ADMIN),
    ("Dealer", "Describe", "", ANY),
    ("Dealer", "Upgrade", "", ADMIN),
    ("Dealer", "RecordScheme", "", ADMIN),
    ("Dealer", "Stat", "", ANY),
    ("Dealer", "Stat", "with attributes", READER | ADMIN),
    ("Dealer", "List", "", ANY),
    ("Dealer", "ListPastUndecided", "", ANY),
    ("Dealer", "Get", "", READER | ADMIN),
    ("Dealer", "Put", "", WRITER | ADMIN),
    ("Dealer", "GetLimited", "", READER | ADMIN),
    ("Dealer", "PutLimited", "", WRITER | ADMIN),
    ("Dealer", "WalkLimited", "", ADMIN),
    ("Dealer", "BeginMultipart", "", WRITER | ADMIN),
    ("Dealer", "PutPart", "", WRITER | ADMIN),
    ("Dealer", "CompleteMultipart", "", WRITER | ADMIN),
    ("Dealer", "AbortMultipart", "", WRITER | ADMIN),
    ("Dealer", "Delete", "", WRITER | ADMIN),
    ("Dealer", "RaiseThreshold", "", ADMIN),
];

fn upload_id(name: &str) -> String {
    format!("{:x}", md5::compute(name))
}

/// Makes a valid request about `name`, of which `current` is committed and `next` is staged.
async fn call(
    row: (&str, &str, &str),
    channel: Channel,
    [current, next]: &[Dealt; 2],
) -> Result<(), Status> {
    let mut node = PartyNodeClient::new(channel.clone());
    let mut dealer = DealerClient::new(channel);
    let name = current.manifest.name.clone();
    let version = current.manifest.version;
    let unstaged = Dealt::new(&name, 9, 0, b"");
    let id = upload_id(&name);
    match row {
        ("PartyNode", "Status", _) => node.status(v1::StatusRequest {}).await.map(drop),
        ("PartyNode", "Stat", _) => node.stat(v1::StatRequest { name }).await.map(drop),
        ("PartyNode", "List", _) => node.list(v1::ListRequest::default()).await.map(drop),
        (_, "Open", _) => node.open(v1::StatRequest { name }).await.map(drop),
        (_, "Read", _) => node
            .read(v1::ReadRequest {
                name,
                version,
                ranges: vec![],
                key_shares: true,
                caller_level: 2,
            })
            .await
            .map(drop),
        (_, "ReadParts", _) => node.read_parts(v1::ReadPartsRequest::default()).await.map(drop),
        (_, "Check", _) => node
            .check(v1::CheckRequest { name, version, threshold: 4, caller_level: 2 })
            .await
            .map(drop),
        (_, "Stage", "replacing") => {
            let mut share = current.shares[0].clone();
            share.finish.as_mut().unwrap().replace = true;
            node.stage(tokio_stream::iter([share])).await.map(drop)
        }
        (_, "Checkpoint" | "Resume" | "Discard", _) => {
            // A caller that may not stage has no upload, and must be refused for its role all the same.
            let id = UploadId(rand::random());
            let mut broken = tonic::Request::new(tokio_stream::empty());
            id.attach(&mut broken);
            node.stage(broken).await.unwrap_err();
            let upload = id.to_field();
            match row.1 {
                "Checkpoint" => node.checkpoint(v1::CheckpointRequest { upload }).await.map(drop),
                "Discard" => node.discard(v1::DiscardRequest { upload }).await.map(drop),
                _ => {
                    let next = Some(unstaged.shares[0].clone());
                    let whole = v1::ResumeRequest { upload, offsets: Vec::new(), next };
                    node.resume(tokio_stream::iter([whole])).await.map(drop)
                }
            }
        }
        (_, "Touch", _) => node.touch(v1::TouchRequest { name, version }).await.map(drop),
        (_, "Forget", _) => node.forget(v1::ForgetRequest { name, version }).await.map(drop),
        (_, "CatchUp", _) => node.catch_up(v1::CatchUpRequest::default()).await.map(drop),
        (_, "EndJoining", _) => dealer.end_joining(v1::EndJoiningRequest {}).await.map(drop),
        (_, "Status", _) => {
            dealer.status(v1::ClusterStatusRequest { prefix: name }).await.map(drop)
        }
        (_, "SetClusterRecord", _) => {
            let record = Some(v1::ClusterRecord::of_new_cluster(6, 2, 2));
            let request = v1::SetClusterRecordRequest { record, replaces: record };
            node.set_cluster_record(request).await.map(drop)
        }
        (_, "Describe", _) => dealer.describe(v1::DescribeRequest {}).await.map(drop),
        (_, "Upgrade", _) => dealer.upgrade(v1::ClusterRecordRequest::default()).await.map(drop),
        (_, "RecordScheme", _) => {
            dealer.record_scheme(v1::ClusterRecordRequest::default()).await.map(drop)
        }
        (_, "Verify", _) => {
            dealer.verify(v1::VerifyRequest { prefix: name, quick: true }).await.map(drop)
        }
        (_, "Repair", _) => {
            dealer.repair(v1::RepairRequest { prefix: name, ..Default::default() }).await.map(drop)
        }
        (_, "Refresh", _) => dealer
            .refresh(v1::RefreshRequest { prefix: name, ..Default::default() })
            .await
            .map(drop),
        (_, "Stage", _) => {
            node.stage(tokio_stream::iter([unstaged.shares[0].clone()])).await.map(drop)
        }
        (_, "Commit", "as the author") => node.commit(next.commit_request(false)).await.map(drop),
        (_, "Commit", "finishing a staged version") => {
            node.commit(next.commit_request(true)).await.map(drop)
        }
        (_, "Commit", _) => node.commit(unstaged.commit_request(true)).await.map(drop),
        ("PartyNode", "Delete", _) => {
            node.delete(unstaged.tombstone().commit_request(true)).await.map(drop)
        }
        (_, "Abandon", _) => node
            .abandon(v1::AbandonRequest { name, version: next.manifest.version, erase: true })
            .await
            .map(drop),
        (_, "Truncate", _) => {
            node.truncate(v1::TruncateRequest { name, version, threshold: 5 }).await.map(drop)
        }
        (_, "Stat", how) => {
            dealer.stat(v1::StatObjectRequest { name, attributes: !how.is_empty() }).await.map(drop)
        }
        (_, "ListPastUndecided", _) => {
            dealer.list_past_undecided(v1::ListObjectsRequest::default()).await.map(drop)
        }
        (_, "List", _) => dealer
            .list(v1::ListObjectsRequest { prefix: name, ..Default::default() })
            .await
            .map(drop),
        (_, "Get", _) => dealer.get(v1::GetRequest { name, ..Default::default() }).await.map(drop),
        (_, "GetLimited", _) => {
            let get = Some(v1::GetRequest { name, ..Default::default() });
            dealer
                .get_limited(v1::GetLimitedRequest { bytes_per_second: u64::MAX, get })
                .await
                .map(drop)
        }
        (_, "PutLimited", _) => {
            let start = Part::Start(v1::PutStart { name, ..Default::default() });
            let messages = [start, Part::Finish(Default::default())].map(|part| {
                let put = Some(v1::PutRequest { part: Some(part) });
                v1::PutLimitedRequest { bytes_per_second: u64::MAX, put }
            });
            dealer.put_limited(tokio_stream::iter(messages)).await.map(drop)
        }
        (_, "WalkLimited", _) => {
            let verify = v1::VerifyRequest { prefix: name, quick: true };
            let walk = Some(v1::walk_limited_request::Walk::Verify(verify));
            dealer
                .walk_limited(v1::WalkLimitedRequest { bytes_per_second: u64::MAX, walk })
                .await
                .map(drop)
        }
        (_, "Put", _) => {
            let parts = [
                Part::Start(v1::PutStart { name, ..Default::default() }),
                Part::Finish(Default::default()),
            ];
            dealer
                .put(tokio_stream::iter(parts.map(|part| v1::PutRequest { part: Some(part) })))
                .await
                .map(drop)
        }
        (_, "BeginMultipart", _) => {
            dealer.begin_multipart(v1::BeginMultipartRequest { name }).await.map(drop)
        }
        (_, "PutPart", _) => {
            let start = Part::Start(v1::PutStart { name, ..Default::default() });
            let messages = [start, Part::Finish(Default::default())].map(|part| {
                let put = Some(v1::PutRequest { part: Some(part) });
                v1::PutPartRequest { put, id: id.clone(), number: 1 }
            });
            dealer.put_part(tokio_stream::iter(messages)).await.map(drop)
        }
        (_, "CompleteMultipart", _) => {
            let object = Some(v1::PutStart { name, ..Default::default() });
            let request =
                v1::CompleteMultipartRequest { object, id, numbers: vec![1], attributes: None };
            dealer.complete_multipart(request).await.map(drop)
        }
        (_, "AbortMultipart", _) => {
            dealer.abort_multipart(v1::Multipart { name, id }).await.map(drop)
        }
        (_, "Delete", _) => dealer.delete(v1::DeleteRequest { name }).await.map(drop),
        _ => dealer
            .raise_threshold(v1::RaiseThresholdRequest { name, threshold: 5, dry_run: false })
            .await
            .map(drop),
    }
}

/// A client that checks nothing of its own, as someone who means to get in would write it.
fn raw_channel(address: &Address, server: String, ca: &str, own: Option<&Issued>) -> Channel {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(ca.as_bytes()).unwrap()).unwrap();
    let config = rustls::ClientConfig::builder_with_provider(
        rustls::crypto::aws_lc_rs::default_provider().into(),
    )
    .with_safe_default_protocol_versions()
    .unwrap()
    .with_root_certificates(roots);
    let config = Arc::new(match own {
        None => config.with_no_client_auth(),
        Some(own) => {
            let cert = CertificateDer::from_pem_slice(own.cert.as_bytes()).unwrap();
            config
                .with_client_auth_cert(
                    vec![cert],
                    PrivateKeyDer::from_pem_slice(own.key.as_bytes()).unwrap(),
                )
                .unwrap()
        }
    });
    let address = address.to_string();
    Endpoint::from_static("http://any").connect_with_connector_lazy(tower::service_fn(move |_| {
        let config = config.clone();
        let address = address.clone();
        let server = server.clone();
        async move {
            let stream = tokio::net::TcpStream::connect(address).await?;
            let tls = tokio_rustls::TlsConnector::from(config);
            tls.connect(server.try_into().unwrap(), stream).await.map(TokioIo::new)
        }
    }))
}

#[test]
fn the_table_has_every_rpc() {
    let mut defined = BTreeSet::new();
    for (service, proto) in [
        ("PartyNode", include_str!("../../../proto/staircase/v1/party_node.proto")),
        ("Dealer", include_str!("../../../proto/staircase/v1/dealer.proto")),
    ] {
        let methods =
            proto.lines().filter_map(|line| line.trim().strip_prefix("rpc ")?.split('(').next());
        defined.extend(methods.map(|method| (service, method)));
    }
    assert_eq!(defined, TABLE.iter().map(|row| (row.0, row.1)).collect());
}

#[tokio::test(flavor = "multi_thread")]
async fn each_rpc_takes_exactly_its_roles() {
    let mut cluster = TestCluster::start().await;
    let id = cluster.client.config().cluster().clone();
    let client = |role| Identity::client("someone", &[role]).unwrap();
    let issue = |holder: Identity, days| Some(cluster.authority.issue(&id, &holder, days).unwrap());
    let other_id = "other".to_owned().try_into().unwrap();
    let callers = [
        ("reader", issue(client(Role::Reader), 1), READER),
        ("writer", issue(client(Role::Writer), 1), WRITER),
        ("admin", issue(client(Role::Admin), 1), ADMIN),
        ("dealer", issue(Identity::Dealer, 1), ADMIN),
        ("revoked", issue(client(Role::Admin), 1), 0),
        ("the same node", issue(Identity::Node(1), 1), 0),
        ("another node", issue(Identity::Node(2), 1), 0),
        ("expired", issue(client(Role::Admin), -1), 0),
        ("foreign CA", Authority::new(&id).unwrap().issue(&id, &client(Role::Admin), 1).ok(), 0),
        ("other cluster", cluster.authority.issue(&other_id, &client(Role::Admin), 1).ok(), 0),
        ("none", None, 0),
    ];
    let ca = callers[0].1.as_ref().unwrap().ca.clone();
    let revoked = [callers[4].1.as_ref().unwrap().credentials().unwrap().certificate().key_id];
    let revoking =
        |holder| Security::Tls(issue(holder, 1).unwrap().credentials().unwrap().revoking(&revoked));
    let node_security = revoking(Identity::Node(1));
    let dealer_security = revoking(Identity::Dealer);
    cluster.stop_node(1).await;
    cluster.node_config(1).security = node_security;
    cluster.start_node(1).await.unwrap();
    let view = cluster.client_config().with_security(dealer_security);
    let mut config = DealerConfig::new(Address::loopback(0), view);
    config.repair = false;
    let dealer = DealerServer::start(config).await.unwrap();

    let prepare = async |name: &str| {
        let versions = [1, 2].map(|counter| Dealt::new(name, counter, 0, b"secret"));
        versions[0].stage(&cluster, 1..=6).await;
        versions[0].commit(&cluster, 1..=6).await;
        versions[1].stage(&cluster, [1]).await;
        versions
    };
    let prepare = async |name: &str, method: &str| {
        let versions = prepare(name).await;
        if method == "CompleteMultipart" {
            let upload = cluster.dealer.multipart(name, &upload_id(name)).unwrap();
            let part = upload.upload_part(1, &Default::default()).await.unwrap();
            part.finish(Default::default()).await.unwrap();
        }
        versions
    };
    // A refused call changes nothing, so all of those can be about one name.
    let untouched = prepare("untouched", "").await;
    for (who, issued, role) in &callers {
        for (row, &(service, method, how, allowed)) in TABLE.iter().enumerate() {
            let own = match allowed & role {
                0 => None,
                _ => Some(prepare(&format!("{who}: {row}."), method).await),
            };
            let versions = own.as_ref().unwrap_or(&untouched);
            let name = versions[0].manifest.name.clone();
            let state = async || {
                let state = cluster.state(1, &name).await;
                let all = state.committed.iter().chain(&state.staged);
                (
                    state.staged.len(),
                    all.map(|held| (held.manifest.clone(), held.threshold)).collect::<Vec<_>>(),
                )
            };
            let (address, server) = match service {
                "Dealer" => (dealer.address(), Identity::Dealer),
                _ => (&cluster.client.config().nodes()[0], Identity::Node(1)),
            };
            let channel =
                raw_channel(address, server.dns_names(&id).concat(), &ca, issued.as_ref());
            let before = state().await;
            let outcome = call((service, method, how), channel, versions).await;
            let context = format!("{who} calling {service}.{method} {how}: {outcome:?}");
            assert_eq!(outcome.is_ok(), allowed & role != 0, "{context}");
            if let Err(refusal) = outcome {
                assert_eq!(state().await, before, "{context}");
                match (*who, role) {
                    (_, 1..) => assert_eq!(refusal.code(), Code::PermissionDenied, "{context}"),
                    ("revoked" | "other cluster", _) => {
                        assert_eq!(refusal.code(), Code::Unauthenticated, "{context}")
                    }
                    // The handshake itself fails.
                    _ => assert_eq!(Reason::of(&refusal), None, "{context}"),
                }
            }
        }
    }
}

#[tokio::test]
async fn a_node_cannot_pass_as_another_node_or_as_the_dealer() {
    let mut cluster = TestCluster::start().await;
    let own = cluster.client_config();
    let ask = async |server, security: &Security| {
        let channel = transport::channel(&own.nodes()[0], security, own.cluster(), server).unwrap();
        PartyNodeClient::new(channel)
            .status(v1::StatusRequest {})
            .await
            .map_err(|s| staircase_proto::internal::describe(&s))
    };
    ask(Identity::Node(1), own.security()).await.unwrap();
    for pretended in [Identity::Node(2), Identity::Dealer] {
        assert!(
            ask(pretended, own.security())
                .await
                .unwrap_err()
                .contains("certificate not valid for name")
        );
    }
    assert!(ask(Identity::Node(1), &Security::Plaintext).await.is_err());

    let (Security::Tls(node), Security::Tls(admin)) =
        (&cluster.node_config(1).security, own.security())
    else {
        panic!()
    };
    let wary = Security::Tls(admin.clone().revoking(&[node.certificate().key_id]));
    assert!(ask(Identity::Node(1), &wary).await.unwrap_err().contains("node 1 is revoked"));

    let mut impostor = cluster.node_config(1).clone();
    impostor.number = 2.try_into().unwrap();
    let error = Node::start(impostor).await.err().unwrap().to_string();
    assert!(error.contains("that of node 1, not of node 2"), "{error}");
}

#[tokio::test]
async fn each_role_can_do_its_work_and_is_told_what_it_cannot() {
    let cluster = TestCluster::start().await;
    let [reader, writer] = [Role::Reader, Role::Writer].map(|role| {
        let security = cluster.security(&Identity::client("someone", &[role]).unwrap());
        Client::new(cluster.client_config().with_security(security)).unwrap()
    });
    Dealer::new(writer.clone()).put("name", "old").await.unwrap();
    writer.put("name", "secret").await.unwrap();
    assert_eq!(reader.get("name").await.unwrap(), "secret");
    for refused in [
        writer.get("name").await.err(),
        writer.plan_threshold("name", 5, |_, _| ()).await.err(),
        reader.put("name", "x").await.err(),
        Dealer::new(reader.clone()).delete("name").await.err(),
    ] {
        assert_eq!(refused.unwrap().kind(), ErrorKind::Denied);
    }

    // A reader finishes the commit of a writer that died, but cannot start one.
    let dead = Dealt::new("name", 9, 0, b"new");
    dead.stage(&cluster, 1..=5).await;
    let mut guess = dead.commit_request(true);
    guess.proof = vec![0; 32].into();
    let mut node =
        PartyNodeClient::new(cluster.channel(Identity::Node(1), reader.config().security()));
    assert_eq!(node.commit(guess).await.unwrap_err().code(), Code::InvalidArgument);
    assert!(dead.commit(&cluster, [1]).await);
    assert_eq!(reader.get("name").await.unwrap(), "new");
    assert_eq!(cluster.state(5, "name").await.committed.unwrap().manifest, Some(dead.manifest));
}
