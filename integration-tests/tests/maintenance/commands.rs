//! The same through the command and the Dealer service, with each server a process.

use std::fs;

use futures_util::TryStreamExt;
use rustix::process::Signal;
use serde_json::json;
use staircase_integration_tests::{
    Processes, Staircase, TestCluster, disk_use, eventually, random_bytes,
};
use staircase_proto::v1;

fn cluster(dealer_settings: &str) -> Processes {
    let mut cluster = Processes::init(Staircase::new(env!("CARGO_BIN_EXE_staircase-under-test")));
    cluster.edit("dealer/dealer.toml", "[client]", &format!("{dealer_settings}\n[client]"));
    (0..=6).for_each(|server| cluster.start_server(server));
    cluster
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_was_down_catches_up_with_no_command() {
    let mut cluster = cluster("watch_interval_seconds = 1");
    for name in ["overwritten", "deleted", "raised"] {
        cluster.cli.pipe(&format!("put {name}"), &random_bytes(1, 300_000)).ok();
    }
    cluster.stop(4, Signal::KILL);
    cluster.cli.pipe("put new --direct", b"new").ok();
    cluster.cli.pipe("put overwritten", b"second").ok();
    cluster.cli.run("rm deleted").ok();
    cluster.cli.run("threshold raised --to 5 --yes").exits(1, "missed node 4");
    cluster.start_server(4);

    let state = async |node| {
        let names =
            cluster.node(node).list(v1::ListRequest::default()).await.unwrap().into_inner().names;
        let held = names.into_iter().flat_map(|state| state.committed);
        held.map(|held| (held.manifest, held.threshold, held.staged || held.threshold == 0))
            .collect::<Vec<_>>()
    };
    eventually("node 4 is like node 1", async || state(4).await == state(1).await).await;
    assert_eq!(cluster.cli.run("verify").text(), "");
    assert_eq!(cluster.cli.run("get overwritten --from 3,4,5,6").text(), "second");
}

#[test]
fn a_lost_node_is_replaced_at_a_new_address_as_the_docs_say() {
    let mut cluster = cluster("repair = false");
    cluster.cli.pipe("put name", &random_bytes(1, 300_000)).ok();
    let survival = |cluster: &Processes| {
        let status = cluster.cli.run("status --json").json();
        json!([
            status["reads_survive"],
            status["writes_survive"],
            status["degraded"],
            status["nodes"][2]["objects"]
        ])
    };
    assert_eq!(survival(&cluster), json!([2, 1, 0, 1]));
    cluster.stop(3, Signal::KILL);
    fs::remove_dir_all(cluster.data(3)).unwrap();
    assert_eq!(survival(&cluster), json!([1, 0, 0, null]));
    assert!(cluster.cli.run("status").text().contains("DOWN"));
    cluster.cli.run("verify").exits(1, "missed: node 3");
    cluster.cli.run("node --config cluster/node-3/node.toml").exits(1, "staircase node init");

    for file in ["cert.pem", "key.pem"] {
        fs::remove_file(cluster.cli.path(&format!("cluster/node-3/{file}"))).unwrap();
    }
    cluster.cli.run("cert issue cluster --node 3 --out cluster/node-3").ok();
    cluster.move_node(3);
    cluster.cli.run("node init --config cluster/node-3/node.toml").ok();
    cluster.start_server(3);
    assert_eq!(survival(&cluster), json!([1, 1, 1, 0]));
    for (args, line) in
        [("verify --quick", "has no share\n"), ("repair --dry-run", "has no share; would repair\n")]
    {
        let outcome = cluster.cli.run(args).exits(1, "1 object left with problems");
        assert_eq!(String::from_utf8(outcome.stdout).unwrap(), format!("\"name\": node 3: {line}"));
    }
    let finding = json!({"index": 3, "kind": "missing", "detail": "has no share", "fixed": true});
    assert_eq!(cluster.cli.run("repair --json").json()["findings"], json!([finding]));
    assert_eq!(
        (cluster.cli.run("repair").text(), survival(&cluster)),
        (String::new(), json!([2, 1, 0, 1]))
    );
    assert_eq!(cluster.cli.run("refresh na -z 3 --json").json()["refreshed"], true);

    cluster.stop(3, Signal::TERM);
    cluster.cli.run("node init --config cluster/node-3/node.toml").exits(1, "is not empty");
    cluster.cli.run("node compact --config cluster/node-3/node.toml").ok();
    cluster.start_server(3);
    cluster.cli.run("get name --from 1,2,3,4,5").ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn killing_a_refresh_or_a_repair_loses_nothing_and_running_it_again_finishes() {
    let mut cluster = cluster("repair = false");
    let data = random_bytes(1, 12 << 20);
    cluster.cli.pipe("put name", &data).ok();
    for (round, args) in ["refresh", "repair"].iter().cycle().take(6).enumerate() {
        if *args == "repair" {
            cluster.stop(1, Signal::KILL);
            fs::remove_dir_all(cluster.data(1)).unwrap();
            cluster.cli.run("node init --config cluster/node-1/node.toml").ok();
            cluster.start_server(1);
        }
        // Early, late, and when the whole share has arrived; later rounds take the node too.
        let shares = cluster.data(1).join("shares");
        let goal = disk_use(&shares) + [1, 4 << 20, 6 << 20][round / 2];
        let mut child = cluster.cli.command(args).spawn().unwrap();
        eventually("it gets that far", async || {
            disk_use(&shares) >= goal || child.try_wait().unwrap().is_some()
        })
        .await;
        child.kill().and_then(|()| child.wait()).unwrap();
        if round >= 2 {
            cluster.stop(1, Signal::KILL);
            cluster.start_server(1);
        }
        assert!(cluster.cli.run("get name").ok().stdout == data);
        cluster.cli.run(args).ok();
        assert!(cluster.cli.run("get name --from 1,2,3,4").ok().stdout == data);
    }
    cluster.cli.run("verify").ok();
}

#[tokio::test]
async fn the_dealer_service_offers_all_four() {
    let mut cluster = TestCluster::start().await;
    cluster.client.put("name", "secret").await.unwrap();
    crate::wipe(&mut cluster, 2).await;
    let mut dealer = cluster.dealer_service();
    let status = dealer.status(v1::ClusterStatusRequest::default()).await.unwrap().into_inner();
    assert_eq!((status.nodes.len(), status.degraded, status.reads_survive), (6, 1, Some(1)));
    let only = async |reports: Result<tonic::Response<tonic::Streaming<v1::ObjectReport>>, _>| {
        let reports: Vec<_> =
            Result::<_, tonic::Status>::unwrap(reports).into_inner().try_collect().await.unwrap();
        let [report] = &reports[..] else { panic!("{reports:?}") };
        (report.findings.iter().map(|f| (f.node, f.fixed)).collect::<Vec<_>>(), report.refreshed)
    };
    assert_eq!(
        only(dealer.verify(v1::VerifyRequest::default()).await).await,
        (vec![(2, false)], false)
    );
    assert_eq!(
        only(dealer.repair(v1::RepairRequest::default()).await).await,
        (vec![(2, true)], false)
    );
    assert_eq!(only(dealer.refresh(v1::RefreshRequest::default()).await).await, (vec![], true));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bit_flipped_in_sleds_own_file_is_announced_and_repaired() {
    let mut cluster = cluster("repair = false");
    let marked = cluster.cli.read("cluster/node-2/data/mark");
    cluster.cli.pipe("put unlucky-name", b"secret").ok();
    eventually("the mark moves", async || cluster.cli.read("cluster/node-2/data/mark") > marked)
        .await;
    cluster.stop(2, Signal::TERM);
    let mut log = cluster.cli.read("cluster/node-2/data/db/db");
    let at = log.windows(12).position(|bytes| bytes == b"unlucky-name").unwrap();
    log[at] ^= 1;
    cluster.cli.write("cluster/node-2/data/db/db", log);

    cluster.start_server(2);
    assert!(
        String::from_utf8(cluster.cli.read("server-2.log"))
            .unwrap()
            .contains("lost its latest records")
    );
    assert_eq!(
        cluster.cli.run("repair").text(),
        "\"unlucky-name\": node 2: has no share; repaired\n"
    );
    assert_eq!(cluster.cli.run("get unlucky-name --from 1,2,3,4").text(), "secret");
}
