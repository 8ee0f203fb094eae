//! The Dealer service, as a gRPC client with no codec sees it.

use staircase_integration_tests::{TestCluster, random_bytes};
use staircase_proto::v1::put_request::Part;
use staircase_proto::v1::{self, Reason, get_response};
use tonic::Code;

fn start(name: &str) -> Part {
    Part::Start(v1::PutStart { name: name.into(), ..Default::default() })
}

fn finish() -> Part {
    let attributes = v1::Attributes { content_type: "a/b".into(), ..Default::default() };
    Part::Finish(v1::PutFinish { attributes: Some(attributes) })
}

async fn put(cluster: &TestCluster, parts: Vec<Part>) -> Result<v1::WriteResponse, Code> {
    let parts =
        tokio_stream::iter(parts.into_iter().map(|part| v1::PutRequest { part: Some(part) }));
    let reply = cluster.dealer_service().put(parts).await;
    reply.map(tonic::Response::into_inner).map_err(|status| status.code())
}

#[tokio::test]
async fn a_plain_grpc_client_can_do_everything() {
    let cluster = TestCluster::start().await;
    let mut dealer = cluster.dealer_service();
    let secret = random_bytes(1, 3 << 20);
    for name in ["a", "b", "c"] {
        let [head, tail] = [secret.slice(..5), secret.slice(5..)].map(Part::Data);
        put(&cluster, vec![start(name), head, tail, finish()]).await.unwrap();
    }
    let raise = |dry_run| v1::RaiseThresholdRequest { name: "a".into(), threshold: 5, dry_run };
    let stat = v1::StatObjectRequest { name: "a".into(), attributes: true };
    for (dry_run, threshold) in [(true, 4), (false, 5)] {
        assert_eq!(dealer.raise_threshold(raise(dry_run)).await.unwrap().get_ref().intact.len(), 6);
        let reply = dealer.stat(stat.clone()).await.unwrap().into_inner();
        assert_eq!(reply.object.unwrap().threshold, threshold);
        assert_eq!(reply.attributes.unwrap().content_type, "a/b");
    }

    let get = |first, from: &[u32]| {
        let range = Some(v1::ObjectRange { first, last: None });
        v1::GetRequest { name: "a".into(), range, from: from.to_vec() }
    };
    let mut replies = dealer.get(get(3, &[2, 3, 4, 5, 6])).await.unwrap().into_inner();
    let mut size = 0;
    let mut data = Vec::new();
    let mut d = 0;
    while let Some(reply) = replies.message().await.unwrap() {
        match reply.part.unwrap() {
            get_response::Part::Object(object) => size = object.size,
            get_response::Part::Data(more) => data.extend(more),
            get_response::Part::Report(report) => d = report.d,
        }
    }
    assert!((size, d) == (3 << 20, 5) && data == secret[3..]);
    let too_few = dealer.get(get(0, &[1, 2, 3, 4])).await.unwrap_err();
    assert_eq!(
        (too_few.code(), Reason::of(&too_few)),
        (Code::Unavailable, Some(Reason::TooFewNodes))
    );
    assert_eq!(dealer.get(get(3 << 20, &[])).await.unwrap_err().code(), Code::OutOfRange);

    for (after, expected, more) in [("", ["a", "b"], true), ("a", ["b", "c"], false)] {
        let request =
            v1::ListObjectsRequest { prefix: String::new(), after: after.into(), limit: 2 };
        let page = dealer.list(request).await.unwrap().into_inner();
        assert!(page.objects.iter().map(|object| &object.name).eq(expected) && page.more == more);
    }
    dealer.delete(v1::DeleteRequest { name: "a".into() }).await.unwrap();
    assert_eq!(dealer.stat(stat).await.unwrap_err().code(), Code::NotFound);
}

#[tokio::test]
async fn a_put_that_is_out_of_order_or_ends_early_stores_nothing() {
    let cluster = TestCluster::start().await;
    let data = || Part::Data(random_bytes(1, 2 << 20));
    let huge_k = v1::PutStart { name: "a".into(), k: Some(u32::MAX), ..Default::default() };
    let attributes = v1::Attributes { content_type: "x".repeat(40_000), ..Default::default() };
    for parts in [
        vec![],
        vec![data(), finish()],
        vec![start("a"), data()],
        vec![start("a"), start("a"), finish()],
        vec![start(""), finish()],
        vec![Part::Start(huge_k), finish()],
        vec![start("a"), Part::Finish(v1::PutFinish { attributes: Some(attributes) })],
    ] {
        assert_eq!(put(&cluster, parts).await.unwrap_err(), Code::InvalidArgument);
    }
    assert!(cluster.names("").await.is_empty());
}
