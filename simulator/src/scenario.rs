//! What a seed decides before its run begins: the scheme, the callers and the kinds of fault.
//!
//! Each run has only some kinds of fault, at rates of its own. With every fault always on, few
//! writes would succeed, and the states that only a long run of successes reaches would be missed.

use std::fmt;
use std::time::Duration;

use staircase_client::{Name, Role, Scheme};
use staircase_proto::NodeNumber;

use crate::Options;
use crate::checks::promises;
use crate::decade::DAY;
use crate::dice::Dice;

/// (n, k, z). The default is here three times, because most clusters use it. (7, 2, 1) is here twice,
/// because only there can a write miss more than z nodes.
const SCHEMES: [(usize, usize, usize); 14] = [
    (6, 2, 2),
    (6, 2, 2),
    (6, 2, 2),
    (2, 1, 1),
    (3, 1, 1),
    (4, 1, 1),
    (4, 2, 1),
    (4, 1, 2),
    (5, 1, 2),
    (6, 1, 1),
    (7, 1, 3),
    (7, 2, 1),
    (7, 2, 1),
    (7, 3, 1),
];

/// The longest that a message is under way. It is longer than a caller waits for a reply.
pub(crate) const MAX_LATENESS: Duration = Duration::from_secs(40);

/// A repair's grace. The protocol asks that it be longer than a write's messages can be delayed.
const GRACE: Duration = Duration::from_secs(200);

/// Short enough for tombstones to go within a run, and long enough for a backup to miss much.
const KEEP_TOMBSTONES: Duration = Duration::from_secs(300);

/// The setting of one run.
pub(crate) struct Scenario {
    pub(crate) scheme: Scheme,
    pub(crate) names: Vec<Name>,
    /// One caller for each. The first is an admin.
    pub(crate) roles: Vec<Role>,
    /// How many reads and deletes a writer makes for ten puts.
    pub(crate) reads: usize,
    pub(crate) deletes: usize,
    /// How likely an admin's put is to be made in parts.
    pub(crate) in_parts: f64,
    /// How likely a burst of operations is to be followed by a long quiet time.
    pub(crate) quiet: f64,
    /// How old a leftover must be before a repair erases it.
    pub(crate) grace: Duration,
    /// The usual time that a message takes, at most.
    pub(crate) latency: Duration,
    pub(crate) liars: Vec<NodeNumber>,
    /// They lose many more messages than the others, and so miss several steps in a row.
    pub(crate) flaky_nodes: Vec<NodeNumber>,
    /// How many nodes may be blank or restored at once, and not yet repaired.
    pub(crate) may_forget: usize,
    /// Whether that is more than the scheme survives. Operations may then fail, but none may be wrong.
    pub(crate) may_lose_objects: bool,
    /// The nodes whose restores are not declared. With the liars, they are z at most.
    pub(crate) undeclared: Vec<NodeNumber>,
    /// No caller asks for more. An object with a higher threshold would not outlive those disks.
    pub(crate) highest_threshold: usize,
    /// The nodes' setting.
    pub(crate) keep_tombstones: Duration,
    pub(crate) rates: Rates,
}

/// How likely each fault is.
#[derive(Debug)]
pub(crate) struct Rates {
    // For each message.
    pub(crate) lost: f64,
    pub(crate) lost_if_flaky: f64,
    pub(crate) late: f64,
    pub(crate) repeated: f64,
    /// For each stream of a share that takes several messages.
    pub(crate) cut: f64,
    // For each operation.
    pub(crate) partition: f64,
    pub(crate) crash: f64,
    pub(crate) death: f64,
    pub(crate) blank: f64,
    pub(crate) restore: f64,
}

impl Scenario {
    pub(crate) fn choose(dice: &Dice, options: &Options) -> Self {
        if options.ten_years {
            return Self::for_ten_years(dice);
        }
        let mut scenario = Self::without_forgetting(dice, *dice.pick(&SCHEMES));
        match dice.number(1..=10) {
            _ if options.reckless => scenario.let_too_many_forget(dice),
            1 => scenario.let_too_many_forget(dice),
            2..=6 => scenario.let_nodes_forget(dice),
            _ => {}
        }
        scenario
    }

    /// The default scheme and settings. `decade` swaps the disks, one at a time.
    fn for_ten_years(dice: &Dice) -> Self {
        let scenario = Self::without_forgetting(dice, (6, 2, 2));
        Self {
            deletes: 4,
            reads: 5,
            in_parts: 0.1,
            grace: GRACE,
            quiet: 0.1,
            liars: Vec::new(),
            undeclared: scenario.nodes().collect(),
            highest_threshold: 5,
            keep_tombstones: 90 * DAY,
            ..scenario
        }
    }

    fn let_nodes_forget(&mut self, dice: &Dice) {
        // A write is on q disks, and t of them must be left.
        let quorum = promises::write_quorum(&self.scheme, self.scheme.threshold());
        let spare = quorum - self.scheme.threshold();
        if spare == 0 {
            return;
        }
        self.may_forget = dice.number(1..=spare);
        self.highest_threshold = quorum - self.may_forget;
        (self.rates.blank, self.rates.restore) =
            *dice.pick(&[(0.05, 0.0), (0.2, 0.0), (0.0, 0.2), (0.05, 0.2)]);
        if self.rates.restore > 0.0 {
            self.keep_tombstones = KEEP_TOMBSTONES;
        }
        if self.rates.restore > 0.0 && dice.chance(0.4) {
            let honest = self.nodes().filter(|node| !self.liars.contains(node)).collect();
            self.undeclared = dice.sample(honest, self.scheme.z() - self.liars.len());
        }
    }

    fn let_too_many_forget(&mut self, dice: &Dice) {
        self.may_lose_objects = true;
        // They could be the only nodes left that remember a write.
        self.liars.clear();
        self.keep_tombstones = KEEP_TOMBSTONES;
        self.rates.restore = *dice.pick(&[0.2, 0.5]);
        self.may_forget = self.scheme.n();
        if dice.chance(0.5) {
            self.rates.blank = 0.1;
            // So many blank nodes as can read would pass for a new cluster.
            self.may_forget = self.scheme.threshold() - 1;
        }
    }

    fn without_forgetting(dice: &Dice, (n, k, z): (usize, usize, usize)) -> Self {
        let scheme = Scheme::new(n, k, z).expect("the schemes are valid");

        let name = |letter: &&str| Name::new(letter).expect("a letter is a valid name");
        let names = ["a", "b", "c"][..dice.number(1..=3)].iter().map(name).collect();

        let mut roles = vec![Role::Admin];
        for _ in 0..dice.number(1..=4) {
            roles.push(*dice.pick(&[Role::Reader, Role::Writer, Role::Writer, Role::Admin]));
        }

        let rates = Rates::choose(dice);
        let liar_count = if dice.chance(0.3) { dice.number(1..=z) } else { 0 };
        let liars = dice.sample(NodeNumber::all(n).collect(), liar_count);

        // No more than a write can miss, so that the cluster still works.
        let may_miss = n - promises::write_quorum(&scheme, scheme.threshold());
        let flaky_count = if dice.chance(0.5) { may_miss } else { 0 };
        let flaky_nodes = dice.sample(NodeNumber::all(n).collect(), flaky_count);

        let reads = *dice.pick(&[5, 15, 40]);
        let quiet = *dice.pick(&[0.1, 0.3, 0.8]);

        // The grace guards only against late messages, and against writes that began before a
        // delete. Without those it can be so short that repairs race with writers that are alive.
        let deletes = *dice.pick(&[0, 2, 4, 10, 10]);
        let latency = Duration::from_millis(*dice.pick(&[2, 8, 30]));
        let needs_long_grace = deletes > 0 || rates.late > 0.0 || rates.repeated > 0.0;
        let grace = if needs_long_grace { GRACE } else { 4 * latency };

        Self {
            scheme,
            names,
            roles,
            reads,
            deletes,
            in_parts: *dice.pick(&[0.0, 0.0, 0.2, 0.6]),
            quiet,
            grace,
            latency,
            liars,
            flaky_nodes,
            may_forget: 0,
            may_lose_objects: false,
            undeclared: Vec::new(),
            highest_threshold: n,
            keep_tombstones: if dice.chance(0.2) { KEEP_TOMBSTONES } else { Duration::ZERO },
            rates,
        }
    }

    /// Whether the grace is so short that a repair may abandon the write of a live writer.
    pub(crate) fn repairs_race_with_writers(&self) -> bool {
        self.grace < GRACE
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = NodeNumber> + use<> {
        NodeNumber::all(self.scheme.n())
    }
}

impl Rates {
    fn choose(dice: &Dice) -> Self {
        let rate = |choices: &[f64]| if dice.chance(0.5) { *dice.pick(choices) } else { 0.0 };
        Self {
            lost: rate(&[0.005, 0.02, 0.06]),
            lost_if_flaky: *dice.pick(&[0.1, 0.25]),
            late: rate(&[0.005, 0.03, 0.12]),
            repeated: rate(&[0.02, 0.1]),
            cut: rate(&[0.2, 0.6]),
            partition: rate(&[0.05, 0.2]),
            crash: rate(&[0.03, 0.15]),
            death: rate(&[0.1, 0.3]),
            blank: 0.0,
            restore: 0.0,
        }
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { scheme, roles, grace, liars, rates, .. } = self;
        let (n, k, z) = (scheme.n(), scheme.k(), scheme.z());
        let numbers =
            |nodes: &[NodeNumber]| nodes.iter().map(|node| node.get()).collect::<Vec<_>>();
        let liars = numbers(liars);
        let flaky = numbers(&self.flaky_nodes);
        writeln!(
            f,
            "scheme ({n}, {k}, {z}), liars {liars:?}, flaky {flaky:?}, callers {roles:?}, grace {grace:?}"
        )?;
        let Self { may_forget, keep_tombstones, .. } = self;
        let undeclared = numbers(&self.undeclared);
        writeln!(
            f,
            "{may_forget} may forget at once, undeclared {undeclared:?}, tombstones kept {keep_tombstones:?}"
        )?;
        write!(f, "{rates:?}")
    }
}
