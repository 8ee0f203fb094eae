//! The way of a call from a caller to a node and back, and all that can go wrong on it.
//!
//! Callers and nodes speak real gRPC. The network stands where TLS and HTTP/2 would, and carries a
//! request or a response as one message, however long its stream.

mod endpoint;
pub(crate) mod liar;
pub(crate) mod message;
pub(crate) mod partition;
mod trace;

use std::sync::Arc;
use std::time::Duration;

use staircase_proto::NodeNumber;
use tokio::time::sleep;
use tower::ServiceExt;

use crate::checks::{erasure, promises};
use crate::faults;
use crate::process::{Process, Trip};
use crate::scenario::MAX_LATENESS;
use crate::world::World;
pub(crate) use endpoint::channel;
use message::{Call, Reply};

/// How long a connection takes to notice that nothing comes back.
const KEEPALIVE: Duration = Duration::from_secs(20);

/// The link between one process and one node.
#[derive(Clone)]
struct Route {
    world: Arc<World>,
    process: Arc<Process>,
    node: NodeNumber,
}

/// A call that got no reply.
struct Lost;

impl Route {
    /// Sends `call`, and waits for its reply.
    async fn exchange(self, call: Call) -> Result<Reply, Lost> {
        let World { dice, journal, .. } = &*self.world;
        if self.world.strikes(|rates| rates.repeated) {
            journal.count("repeated message");
            tokio::spawn(self.clone().repeat(call.clone()));
        }

        let mut trip = self.process.begin_call(self.node);
        let result = async {
            if let Err(lost) = self.travel(&mut trip).await {
                self.deliver_part_of_share(&call).await;
                return Err(lost);
            }
            if call.share_messages().len() > 1 && self.world.strikes(|rates| rates.cut) {
                self.cut(&call).await;
                return Err(Lost);
            }
            let reply = self.deliver(&call).await?;
            if call.method() == "Checkpoint" && reply.error().is_none() {
                self.maybe_restart();
            }
            self.travel(&mut trip).await?;
            Ok(reply)
        };
        match result.await {
            Ok(reply) => {
                trip.answered();
                Ok(reply)
            }
            Err(lost) => {
                trip.went_wrong();
                // Either the connection is reset, or it falls silent.
                let reset = dice.chance(0.5);
                sleep(if reset { dice.time_up_to(self.world.scenario.latency) } else { KEEPALIVE })
                    .await;
                Err(lost)
            }
        }
    }

    /// Takes one message across, in either direction.
    async fn travel(&self, trip: &mut Trip) -> Result<(), Lost> {
        let World { dice, journal, scenario, partitions, .. } = &*self.world;
        sleep(dice.time_up_to(scenario.latency)).await;
        if self.world.strikes(|rates| rates.late) {
            journal.count("late message");
            let lateness = dice.time_up_to(MAX_LATENESS);
            if lateness > promises::tolerated_lateness(scenario) {
                trip.went_wrong();
            }
            sleep(lateness).await;
        }
        if partitions.separates(self.process.caller, self.node) {
            journal.count("message stopped by a partition");
            return Err(Lost);
        }
        let is_flaky = scenario.flaky_nodes.contains(&self.node);
        if self.world.strikes(|rates| if is_flaky { rates.lost_if_flaky } else { rates.lost }) {
            journal.count("lost message");
            return Err(Lost);
        }
        Ok(())
    }

    /// Delivers a second copy of `call`, whose reply nobody hears.
    async fn repeat(self, call: Call) {
        sleep(self.world.dice.time_up_to(MAX_LATENESS)).await;
        let _unheard = self.deliver(&call).await;
    }

    /// Breaks the stream of a share.
    async fn cut(&self, call: &Call) {
        self.world.journal.count("cut stream");
        self.deliver_part_of_share(call).await;
        self.maybe_restart();
    }

    /// Crashes at random times would seldom meet an upload that is being resumed.
    fn maybe_restart(&self) {
        if self.world.strikes(|rates| if rates.crash > 0.0 { 0.4 } else { 0.0 }) {
            faults::restart(&self.world, self.node);
        }
    }

    /// A stream that breaks may have brought the node its first bytes.
    async fn deliver_part_of_share(&self, call: &Call) {
        if matches!(call.method(), "Stage" | "Resume") && !call.body.is_empty() {
            let mut part = call.clone();
            part.body.truncate(self.world.dice.number(0..=call.body.len() - 1));
            let _unheard = self.deliver(&part).await;
        }
    }

    /// Hands `call` to the node. It is lost if the node is down, or crashes before it has replied.
    async fn deliver(&self, call: &Call) -> Result<Reply, Lost> {
        let world = &self.world;
        let site = world.site(self.node);
        let routes = site.routes().ok_or(Lost)?;
        let is_lying = world.is_lying(self.node);
        if is_lying && world.liars.feigns(world, call) {
            trace::call(self, call, None);
            return Ok(Reply::acknowledgement());
        }

        world.ledger.observe_call(self.node, call, world.history.next_moment());
        world.checkpoints.observe_call(self.node, call);
        erasure::was_asked_for(world, call);
        let crashes_before = site.crashes();
        let Ok(response) = routes.oneshot(call.to_request(self.process.identity())).await;
        let reply = Reply::gather(response).await;
        faults::crash_if_disk_failed(world, self.node);
        let mut reply = reply.filter(|_| site.crashes() == crashes_before).ok_or(Lost)?;
        world.checkpoints.observe_reply(world, self.node, call, &reply);

        if is_lying {
            world.liars.distort(world, call, &mut reply);
        }
        world.journal.absorb(&call.body);
        world.journal.absorb(&reply.body);
        trace::call(self, call, Some(&reply));
        Ok(reply)
    }
}
