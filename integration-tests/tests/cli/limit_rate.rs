//! Limits on the rate. A busy machine can only make these slower, so they check least times alone.

use std::time::{Duration, Instant};

use rustix::process::Signal;
use staircase_integration_tests::{Processes, eventually, random_bytes};
use staircase_proto::v1::walk_limited_request::Walk;
use staircase_proto::v1::{self, Reason};

use crate::staircase;

const SIZE: usize = 256 << 10;

/// The least that a transfer takes if its limit allows it a second. A limit lets a tenth of a second
/// through at once, and each connection's last turn is paid for after it has ended.
const ABOUT_A_SECOND: Duration = Duration::from_millis(700);

/// The limit at which moving the object's size so many `times` takes a second.
fn rate_for(times: f64) -> u64 {
    (times * SIZE as f64) as u64
}

#[test]
fn each_command_keeps_to_its_limit_and_misses_no_node() {
    let cluster = Processes::start_patient(staircase());
    let cli = &cluster.cli;
    let secret = random_bytes(1, SIZE);
    cli.write("secret", &secret);
    for name in ["read", "repaired", "refreshed"] {
        cli.run(&format!("put {name} secret")).ok();
    }
    std::thread::scope(|threads| {
        for (command, times) in [
            ("put dealt secret", 3.0),
            ("put direct secret --direct", 3.0),
            ("get read -o out", 1.5),
            ("repair repaired", 3.0),
            ("refresh refreshed", 4.5),
        ] {
            threads.spawn(move || {
                let started = Instant::now();
                cli.run(&format!("{command} --limit-rate {}", rate_for(times))).ok();
                assert!(started.elapsed() >= ABOUT_A_SECOND, "{command}: {:?}", started.elapsed());
            });
        }
    });
    assert!(cli.read("out") == secret);
    cli.run("verify").ok();

    cli.run("get read --limit-rate 59KiB").exits(2, "too low to keep in touch with every node");
    cli.run("put x secret --limit-rate 0").exits(2, "the least is 60KiB");
    cli.run("repair --limit-rate 10Mbit").exits(2, "a rate is bytes a second");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow"]
async fn a_dealer_keeps_to_the_limit_of_a_call_and_to_that_of_its_own_repairs() {
    let mut cluster = Processes::init(staircase());
    // Rebuilding a share reads the object from five nodes, and writes half its size.
    let keys = format!("watch_interval_seconds = 1\nrepair_limit_rate = {}\n", rate_for(1.0));
    cluster.edit("dealer/dealer.toml", "[client]", &format!("{keys}[client]"));
    (1..=5).for_each(|node| cluster.start_server(node));
    cluster.cli.write("secret", random_bytes(1, SIZE));
    cluster.cli.run("put name secret --direct").ok();
    cluster.start_server(6);
    cluster.start_server(0);
    let started = Instant::now();
    eventually("the dealer repairs", async || cluster.log(0).contains("repaired")).await;
    assert!(started.elapsed() >= Duration::from_millis(2500), "{:?}", started.elapsed());

    let get = async |bytes_per_second| {
        let get = Some(v1::GetRequest { name: "name".into(), ..Default::default() });
        let request = v1::GetLimitedRequest { bytes_per_second, get };
        let mut replies = cluster.dealer_service().get_limited(request).await?.into_inner();
        while replies.message().await?.is_some() {}
        Ok::<_, tonic::Status>(())
    };
    assert_eq!(Reason::of(&get(1).await.unwrap_err()), Some(Reason::Invalid));
    let started = Instant::now();
    let timed_get = async {
        get(rate_for(1.5)).await.unwrap();
        assert!(started.elapsed() >= ABOUT_A_SECOND);
    };
    let timed_verify = async {
        let walk = Some(Walk::Verify(v1::VerifyRequest::default()));
        let request = v1::WalkLimitedRequest { bytes_per_second: rate_for(3.0), walk };
        let mut reports =
            cluster.dealer_service().walk_limited(request).await.unwrap().into_inner();
        assert_eq!(reports.message().await.unwrap().unwrap().findings, []);
        assert!(started.elapsed() >= ABOUT_A_SECOND);
    };
    tokio::join!(timed_get, timed_verify);

    cluster.stop(0, Signal::TERM);
    cluster.edit("dealer/dealer.toml", &rate_for(1.0).to_string(), "\"1KiB\"");
    cluster.cli.run("dealer --config cluster/dealer/dealer.toml").exits(1, "the least is 60KiB");
}
