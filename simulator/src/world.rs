//! All that the tasks of one run share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use staircase_proto::NodeNumber;

use crate::Options;
use crate::checks::{Checkpoints, Ledger};
use crate::dice::Dice;
use crate::forgetting::Forgetting;
use crate::history::History;
use crate::host::{self, Calendar};
use crate::journal::Journal;
use crate::multipart::UnfinishedUploads;
use crate::network::liar::Liars;
use crate::network::partition::Partitions;
use crate::scenario::{Rates, Scenario};
use crate::site::Site;

pub(crate) struct World {
    pub(crate) options: Options,
    pub(crate) scenario: Scenario,
    pub(crate) dice: Arc<Dice>,
    pub(crate) calendar: Arc<Calendar>,
    pub(crate) journal: Journal,
    pub(crate) history: History,
    pub(crate) ledger: Ledger,
    pub(crate) checkpoints: Checkpoints,
    pub(crate) partitions: Partitions,
    pub(crate) liars: Liars,
    pub(crate) forgetting: Forgetting,
    pub(crate) unfinished_uploads: UnfinishedUploads,
    sites: Vec<Site>,
    is_calm: AtomicBool,
}

impl World {
    /// Call this inside the run's runtime, whose clock it reads.
    pub(crate) fn new(seed: u64, options: &Options) -> Arc<Self> {
        let dice = Arc::new(Dice::new(seed));
        let scenario = Scenario::choose(&dice, options);
        let calendar = Arc::new(Calendar::new());
        let site = |node| {
            Site::new(node, &scenario.scheme, host::new(&dice, &calendar), scenario.keep_tombstones)
        };
        let sites = scenario.nodes().map(site).collect();
        Arc::new(Self {
            options: options.clone(),
            scenario,
            dice,
            calendar,
            journal: Journal::new(),
            history: History::default(),
            ledger: Ledger::default(),
            checkpoints: Checkpoints::default(),
            partitions: Partitions::default(),
            liars: Liars::default(),
            forgetting: Forgetting::default(),
            unfinished_uploads: UnfinishedUploads::default(),
            sites,
            is_calm: AtomicBool::new(false),
        })
    }

    pub(crate) fn site(&self, node: NodeNumber) -> &Site {
        &self.sites[node.index()]
    }

    /// Whether the fault with this rate happens now.
    pub(crate) fn strikes(&self, rate: impl Fn(&Rates) -> f64) -> bool {
        !self.is_calm() && self.dice.chance(rate(&self.scenario.rates))
    }

    pub(crate) fn is_lying(&self, node: NodeNumber) -> bool {
        !self.is_calm() && self.scenario.liars.contains(&node)
    }

    /// The nodes that have never lied.
    pub(crate) fn honest_nodes(&self) -> impl Iterator<Item = NodeNumber> {
        self.scenario.nodes().filter(|node| !self.scenario.liars.contains(node))
    }

    /// From now on no fault begins, and the liars tell the truth.
    pub(crate) fn calm_down(&self) {
        self.is_calm.store(true, Ordering::Relaxed);
        self.partitions.heal();
    }

    /// Faults may begin again.
    pub(crate) fn stir_up(&self) {
        self.is_calm.store(false, Ordering::Relaxed);
    }

    pub(crate) fn is_calm(&self) -> bool {
        self.is_calm.load(Ordering::Relaxed)
    }
}
