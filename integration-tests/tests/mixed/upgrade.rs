//! The rolling upgrade of docs/compatibility.md, while users write and read by every route.

use std::thread;

use crate::callers::Route;
use crate::cluster::{DEALER, GATEWAY, Mix, MixedCluster, NODES, Server, wait_until};
use crate::load::User;
use crate::release::Release;

#[test]
#[ignore = "needs .ci/build-0.1.0"]
fn an_upgrade_that_starts_with_the_nodes_loses_nothing() {
    upgrade_under_load(NODES.into_iter().chain([DEALER, GATEWAY]));
}

#[test]
#[ignore = "needs .ci/build-0.1.0"]
fn an_upgrade_that_ends_with_the_nodes_loses_nothing() {
    upgrade_under_load([GATEWAY, DEALER].into_iter().chain(NODES));
}

/// Stops the users even if the test fails, since their threads are waited for.
struct StopOnDrop<'a>(&'a [User]);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.iter().for_each(User::stop);
    }
}

fn upgrade_under_load(order: impl Iterator<Item = Server>) {
    let mut cluster = MixedCluster::start(Mix::all(Release::Old));
    cluster.let_the_dealer_repair();
    cluster.restart(DEALER, Release::Old);
    let callers = cluster.callers.clone();
    let users = Route::WRITERS.map(User::new);

    let names: Vec<_> = thread::scope(|scope| {
        let stop = StopOnDrop(&users);
        let threads = users.each_ref().map(|user| scope.spawn(|| user.work(&callers)));
        let wait_for_a_round = || {
            // The round that is under way began earlier, so it is the one after that counts.
            let goals = users.each_ref().map(|user| user.good_rounds() + 2);
            wait_until("every user has had a whole round without a failure", || {
                assert!(!threads.iter().any(|thread| thread.is_finished()), "a user has failed");
                users.iter().zip(goals).all(|(user, goal)| user.good_rounds() >= goal)
            });
        };

        wait_for_a_round();
        for server in order {
            cluster.stop_server(server);
            if NODES.contains(&server) {
                // Every route goes on without this node, which therefore misses writes.
                wait_for_a_round();
            }
            cluster.start_server(server, Release::Current);
            wait_until("a repair leaves no problem", || {
                callers.run(Release::Current, "repair --quick").code == 0
            });
            wait_for_a_round();
        }
        drop(stop);
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });

    for (expected, reader) in names.iter().zip(Route::READERS.into_iter().cycle()) {
        expected.check(reader, callers.get(reader, &expected.name).unwrap().as_deref());
    }
    callers.run(Release::Current, "repair --quick").ok();
    cluster.assert_sound();
}

#[test]
#[ignore = "needs .ci/build-0.1.0"]
fn the_level_is_raised_only_once_every_node_is_upgraded() {
    let mut cluster = MixedCluster::start(Mix::all(Release::Old));
    let callers = cluster.callers.clone();
    let run = |args| callers.run(Release::Current, args);
    let level = || run("status --check --json").json()["cluster_record"]["level"].as_u64();
    assert_eq!(level(), None);

    (1..=5).for_each(|node| cluster.restart(node, Release::Current));
    run("upgrade").exits(1, "nodes [6] run an older release");
    run("record-scheme").exits(0, "left out: 6");
    assert_eq!(level(), Some(1));

    cluster.restart(6, Release::Current);
    run("status --check").exits(1, "needs attention");
    run("upgrade").ok();
    assert_eq!(level(), Some(2));
}
