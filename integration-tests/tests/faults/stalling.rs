//! A node that answers questions about itself, and stalls on its disk.

use std::time::Duration;

use staircase_client::{Name, NodeFailure};
use staircase_cluster::Depth;
use staircase_integration_tests::{Passage, TestCluster, eventually, random_bytes};

use crate::nodes;

const PATIENCE: Duration = Duration::from_millis(200);

/// A caller that waits for a node asks it for its status four times in each patience, so about this
/// often in a whole wait.
const QUESTIONS_IN_A_WAIT: usize = 40;

fn was_not_waited_for(missed: &[NodeFailure]) -> bool {
    nodes(missed) == [6] && missed[0].cause().contains("has been stalling")
}

/// Node 6 stalls on `methods`. Only the first writes wait, and it is used once it has recovered.
async fn is_remembered(methods: &[&str], size: usize) {
    let cluster = TestCluster::start().await;
    let (dealer, valves) = cluster.behind_valves(PATIENCE);
    let data = random_bytes(1, size);
    let put = async || dealer.put("name", data.clone()).await.unwrap().missed;
    methods.iter().for_each(|method| valves[5].set(method, Passage::Held));
    assert_eq!(nodes(&put().await), [6]);
    let does_not_wait = async || {
        let asked = valves[5].calls("Status");
        let missed = put().await;
        valves[5].calls("Status") - asked < QUESTIONS_IN_A_WAIT / 4 && was_not_waited_for(&missed)
    };
    eventually("it is remembered", does_not_wait).await;

    let asked = valves[5].calls("Status");
    assert!(was_not_waited_for(&put().await));
    if size < 1000 {
        assert!(was_not_waited_for(&dealer.delete("name").await.unwrap()));
    }
    assert!(valves[5].calls("Status") - asked < QUESTIONS_IN_A_WAIT / 2);

    methods.iter().for_each(|method| valves[5].set(method, Passage::Open));
    eventually("it is used again", async || put().await.is_empty()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_stalls_is_waited_for_once_and_used_again_when_it_recovers() {
    tokio::join!(
        is_remembered(&["Stage"], 10),
        is_remembered(&["Commit", "Delete"], 10),
        is_remembered(&["Stage"], 4 << 20),
    );
}

#[tokio::test]
async fn a_node_that_is_always_just_in_time_does_not_hold_up_every_write() {
    let cluster = TestCluster::start().await;
    let (dealer, valves) = cluster.behind_valves(PATIENCE);
    valves[5].set("Commit", Passage::Slow(8 * PATIENCE));
    let put = async || dealer.put("name", "x").await.unwrap().missed;
    eventually("it is remembered", async || was_not_waited_for(&put().await)).await;
}

#[tokio::test]
async fn a_stalling_node_is_still_used_when_the_quorum_needs_it() {
    let cluster = TestCluster::start().await;
    let (dealer, valves) = cluster.behind_valves(PATIENCE);
    let put = async |text| dealer.put("name", text).await.unwrap().missed;
    valves[5].set("Stage", Passage::Held);
    eventually("it is remembered", async || was_not_waited_for(&put("old").await)).await;

    // Node 1 fails before the write would go on without node 6, and then after it has.
    valves[5].set("Stage", Passage::Slow(3 * PATIENCE));
    for method in ["Commit", "Stage"] {
        valves[0].set(method, Passage::Cut);
        assert_eq!(nodes(&put(method).await), [1]);
        assert!(cluster.state(6, "name").await.committed.unwrap().staged);
        assert_eq!(cluster.client.get("name").await.unwrap(), method);
    }
}

#[tokio::test]
async fn lookups_stop_waiting_for_a_node_that_stalls_on_them() {
    let cluster = TestCluster::start().await;
    let (dealer, valves) = cluster.behind_valves(PATIENCE);
    let name = Name::new("name").unwrap();
    let unheard = async || {
        // Each of these answers shows that the node is not frozen.
        dealer.client().node_status().await;
        dealer.client().as_ref().survey(&name, Depth::Thorough).await.unwrap().tally.failures
    };
    valves[5].set("Stat", Passage::Held);
    eventually("it is remembered", async || was_not_waited_for(&unheard().await)).await;
    valves[5].set("Stat", Passage::Open);
    eventually("it is heard again", async || unheard().await.is_empty()).await;
}

#[tokio::test]
async fn status_names_a_stalling_node_until_it_recovers() {
    let cluster = TestCluster::start().await;
    let (dealer, valves) = cluster.behind_valves(PATIENCE);
    let stalling_after_a_put = async || {
        dealer.put("name", "x").await.unwrap();
        let concerns = dealer.client().status("", |_| ()).await.unwrap().concerns();
        let stalling = concerns.iter().filter(|concern| concern.kind() == "stalling");
        Vec::from_iter(stalling.filter_map(|concern| concern.node()))
    };
    valves[5].set("Commit", Passage::Held);
    eventually("it is named", async || stalling_after_a_put().await == [6]).await;
    assert!(dealer.client().as_ref().describe().stalling.contains(&6));
    valves[5].set("Commit", Passage::Open);
    eventually("it is cleared", async || stalling_after_a_put().await.is_empty()).await;
}
