//! A caller: it performs operations one after another, and has each result recorded and checked.

use std::sync::Arc;
use std::time::Duration;

use staircase_client::{Client, ClientConfig, Error, Name, Role, Security};
use staircase_cluster::Cluster;
use staircase_dealer::Dealer;
use tokio::time::timeout;

use crate::checks::promises::Troubles;
use crate::checks::{durability, erasure, promises};
use crate::history::{Effect, Event, Moment, Promise, Value};
use crate::multipart::InParts;
use crate::operation::{Operation, Outcome, brief};
use crate::process::Process;
use crate::world::World;
use crate::{Check, faults, forgetting, host, identities, network};

/// Far more than all the timeouts of any operation add up to.
const HUNG: Duration = Duration::from_secs(3600);

/// How long a transfer waits for nodes that it has lost. Outages last up to
/// [`MAX_OUTAGE`](faults::MAX_OUTAGE), so some are waited out and some are not.
pub(crate) const OUTAGE_PATIENCE: Duration = Duration::from_secs(10);

/// So low that the simulator's larger shares take several messages, and can be resumed.
const SLICE_LEN: u64 = 2000;

pub(crate) struct Caller {
    world: Arc<World>,
    role: Role,
    process: Arc<Process>,
    dealer: Dealer,
}

impl Caller {
    /// Starts a process for the caller with this number, counted from 1.
    pub(crate) fn start(world: &Arc<World>, number: usize) -> Self {
        let scenario = &world.scenario;
        let role = scenario.roles[number - 1];
        let process = Process::new(number, role);

        let addresses = scenario.nodes().map(identities::address).collect();
        let security = Security::Tls(identities::credentials(role));
        let config =
            ClientConfig::new(identities::cluster(), addresses, scenario.scheme.clone(), security);
        let channels =
            scenario.nodes().map(|node| network::channel(world, &process, node)).collect();
        let cluster = config.and_then(|config| {
            let config = config.with_outage_patience(OUTAGE_PATIENCE);
            Cluster::over(config, channels, host::new(&world.dice, &world.calendar))
        });
        let mut cluster = cluster.expect("there is one address for each node");
        cluster.slice_len = SLICE_LEN;
        let dealer = Dealer::new(Client::from(cluster));
        Self { world: world.clone(), role, process, dealer }
    }

    pub(crate) fn role(&self) -> Role {
        self.role
    }

    /// For work that is no part of the history.
    pub(crate) fn dealer(&self) -> &Dealer {
        &self.dealer
    }

    /// Completes when the caller next asks a node for share bytes.
    pub(crate) async fn began_to_read(&self) {
        self.process.reads.notified().await;
    }

    /// `None` if the operation failed, or the process died.
    pub(crate) async fn perform(&mut self, operation: Operation) -> Option<Outcome> {
        let number = self.process.caller;
        if self.process.is_dead() {
            *self = Self::start(&self.world, number);
        }
        let Self { world, process, dealer, .. } = &*self;
        let note = |text: &str| {
            world.journal.note(operation.name(), format!("caller {number}: {operation}{text}"))
        };

        faults::prepare(world, process);
        process.begin_operation();
        if let Operation::Raise { name, threshold } = &operation {
            world.ledger.note_raise(name, *threshold);
        }
        forgetting::note_who_has_joined(world);
        let began = world.history.next_moment();
        note(" ...");
        let result = tokio::select! {
            biased;
            () = process.died() => None,
            result = timeout(HUNG, operation.perform(world, dealer)) => Some(result),
        };

        match result {
            Some(Ok(Ok(outcome))) => {
                note(&format!(" -> {outcome}"));
                self.on_success(&operation, &outcome, began);
                return Some(outcome);
            }
            Some(Ok(Err(error))) => {
                note(&format!(" -> {}", brief(&error)));
                self.on_error(&operation, &error, began);
            }
            Some(Err(_elapsed)) => {
                world.journal.fail(Check::Progress, operation.name(), format!("{operation} hangs"));
            }
            None => {
                note(" -> the process dies");
                world.journal.count("death of a caller");
                if process.authored().is_some() {
                    self.record_write(&operation, Effect::Unconfirmed, began);
                }
            }
        }
        None
    }

    fn on_success(&self, operation: &Operation, outcome: &Outcome, began: Moment) {
        let Self { world, process, .. } = self;
        let name = || operation.name().expect("a change has a name");
        match outcome {
            Outcome::Stored { version, threshold } => {
                world.journal.count("acknowledged put");
                self.record_write(operation, Effect::Acknowledged, began);
                durability::acknowledged(world, name(), *version, *threshold, began);
                if process.authored().is_none() {
                    world.journal.count("put that a delete overtook");
                }
            }
            Outcome::Deleted { missed } => {
                world.journal.count("acknowledged delete");
                self.record_write(operation, Effect::Acknowledged, began);
                let tombstone = process.authored().and_then(|manifest| manifest.version);
                let tombstone = tombstone.expect("a delete that succeeds has sent its commit");
                let threshold = world.scenario.scheme.threshold();
                durability::acknowledged(world, name(), tombstone, threshold, began);
                erasure::after_delete(world, name(), tombstone, missed, began);
            }
            Outcome::Seen(values) => {
                let mut promise = promises::to_a_read(&world.scenario, &self.troubles(began));
                // A listing writes nothing back, and what a raise finds is only a step on its way.
                if matches!(operation, Operation::List | Operation::Raise { .. }) {
                    promise = promise.min(Promise::NewestAcknowledged);
                }
                for (name, value) in values {
                    self.record(name, Effect::Read(promise), *value, began);
                }
            }
            Outcome::WrongBytes => {
                world.journal.fail(
                    Check::Integrity,
                    operation.name(),
                    "a get returned wrong bytes",
                );
            }
            Outcome::Raised { version, threshold, missed } => {
                world.journal.count("threshold change");
                erasure::after_raise(world, name(), version, *threshold, missed, began);
            }
            Outcome::Walked(reports) => {
                for report in reports {
                    let fixed = report.findings.iter().filter(|finding| finding.fixed);
                    fixed.for_each(|finding| world.journal.count(finding.problem.kind()));
                    if report.refreshed {
                        world.journal.count("refresh");
                    }
                }
            }
        }
    }

    fn on_error(&self, operation: &Operation, error: &Error, began: Moment) {
        // Any other error promises that the write has no effect, so no read may ever see it.
        if matches!(error, Error::Unconfirmed { .. }) {
            self.record_write(operation, Effect::Unconfirmed, began);
        }
        if !promises::allows_error(&self.world.scenario, operation, error, &self.troubles(began)) {
            let detail = format!("no fault explains why {operation} failed: {error}");
            self.world.journal.fail(Check::Progress, operation.name(), detail);
        }
    }

    /// What was wrong with the nodes during the operation that `began` then.
    fn troubles(&self, began: Moment) -> Troubles {
        let World { scenario, forgetting, .. } = &*self.world;
        let mut wrong = forgetting.silent_since(began);
        wrong.extend(&scenario.liars);
        Troubles {
            missed: &self.process.missed() | &forgetting.swapped_since(began),
            forgetful: forgetting.forgetful_since(began),
            wrong,
        }
    }

    /// Only puts and deletes change a name's value.
    fn record_write(&self, operation: &Operation, effect: Effect, began: Moment) {
        match operation {
            Operation::Put { name, content, parts, .. } => {
                if parts.is_some_and(InParts::may_write_twice) {
                    self.record(name, Effect::Unconfirmed, Some(*content), began);
                }
                self.record(name, effect, Some(*content), began)
            }
            Operation::Delete(name) => self.record(name, effect, None, began),
            _ => {}
        }
    }

    fn record(&self, name: &Name, effect: Effect, value: Value, began: Moment) {
        let World { history, journal, .. } = &*self.world;
        match effect {
            Effect::Unconfirmed => journal.count("unconfirmed write"),
            Effect::Read(Promise::Linearizable) => journal.count("linearizable read"),
            Effect::Read(_) => journal.count("weaker read"),
            Effect::Acknowledged => {}
        }
        let ended = history.next_moment();
        history.add(Event { name: name.clone(), effect, value, began, ended, time: journal.now() });
    }
}
