//! One process of a caller, as the network sees it: what it sends, whom it hears, and its death.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use staircase_net::server::Caller;
use staircase_proto::{NodeNumber, Role, v1};
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::dice::Dice;
use crate::network::message::Call;
use crate::{identities, multipart};

/// It runs one operation at a time. Calls of an earlier one may still be under way.
pub(crate) struct Process {
    /// Which of the run's callers it is. A caller whose process dies starts another.
    pub(crate) caller: usize,
    /// Told of each call of `Read` that it makes.
    pub(crate) reads: Notify,
    identity: Caller,
    death: CancellationToken,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    fate: Fate,
    /// The version that the present operation has begun to commit.
    authored: Option<v1::Manifest>,
    /// The node of each call that is under way, and is late or lost.
    overdue: Vec<NodeNumber>,
    /// The nodes whose latest call was late or lost. The process takes them to be down.
    written_off: BTreeSet<NodeNumber>,
    /// The nodes that were either of those at some time in the present operation.
    missed: BTreeSet<NodeNumber>,
}

/// When a process dies.
#[derive(Default, Clone, Copy, PartialEq)]
pub(crate) enum Fate {
    #[default]
    Lives,
    /// When it has sent this many more calls.
    DiesAfter(usize),
    /// As it sends its next round of orders, so that only some nodes get theirs.
    DiesGivingOrders,
    /// It is sending that round, at this instant.
    Dying(Instant),
    Dead,
}

/// A call under way.
pub(crate) struct Trip {
    process: Arc<Process>,
    node: NodeNumber,
    is_overdue: bool,
}

impl Process {
    pub(crate) fn new(caller: usize, role: Role) -> Arc<Self> {
        let identity = Caller::new(identities::credentials(role).certificate().clone());
        Arc::new(Self {
            caller,
            reads: Notify::new(),
            identity,
            death: CancellationToken::new(),
            state: Mutex::default(),
        })
    }

    pub(crate) fn identity(&self) -> Caller {
        self.identity.clone()
    }

    pub(crate) fn begin_operation(&self) {
        let state = &mut *self.state.lock();
        state.authored = None;
        state.missed = state.written_off.iter().chain(&state.overdue).copied().collect();
    }

    /// The version whose commit the present operation has sent, to any node. Until it has sent one,
    /// a write can have no effect.
    pub(crate) fn authored(&self) -> Option<v1::Manifest> {
        self.state.lock().authored.clone()
    }

    /// The nodes that were not up throughout the present operation, as this process saw them.
    pub(crate) fn missed(&self) -> BTreeSet<NodeNumber> {
        self.state.lock().missed.clone()
    }

    pub(crate) fn set_fate(&self, fate: Fate) {
        self.state.lock().fate = fate;
    }

    pub(crate) async fn died(&self) {
        self.death.cancelled().await;
    }

    pub(crate) fn is_dead(&self) -> bool {
        self.death.is_cancelled()
    }

    /// Notes that it is about to send `call`, and says whether the call gets out.
    pub(crate) fn lives_to_send(&self, call: &Call, dice: &Dice) -> bool {
        let mut state = self.state.lock();
        let commit = call.writers_commit().filter(|manifest| !multipart::is_part(&manifest.name));
        let is_order =
            commit.is_some() || matches!(call.method(), "Forget" | "Truncate" | "Abandon");
        let now = Instant::now();
        state.fate = match state.fate {
            Fate::DiesAfter(0) => Fate::Dead,
            Fate::DiesAfter(calls) => Fate::DiesAfter(calls - 1),
            Fate::DiesGivingOrders if is_order => Fate::Dying(now),
            Fate::Dying(since) if since < now => Fate::Dead,
            fate => fate,
        };
        if commit.is_some() && state.fate != Fate::Dead {
            state.authored = commit;
        }

        let gets_out = match state.fate {
            Fate::Dead => false,
            Fate::Dying(_) => is_order && dice.chance(0.4),
            _ => return true,
        };
        self.death.cancel();
        gets_out
    }

    pub(crate) fn begin_call(self: &Arc<Self>, node: NodeNumber) -> Trip {
        Trip { process: self.clone(), node, is_overdue: false }
    }
}

impl Trip {
    /// The call is late or lost.
    pub(crate) fn went_wrong(&mut self) {
        let mut state = self.process.state.lock();
        state.missed.insert(self.node);
        if !self.is_overdue {
            state.overdue.push(self.node);
            self.is_overdue = true;
        }
    }

    pub(crate) fn answered(self) {
        if !self.is_overdue {
            self.process.state.lock().written_off.remove(&self.node);
        }
    }
}

impl Drop for Trip {
    fn drop(&mut self) {
        let mut state = self.process.state.lock();
        if self.is_overdue {
            let place = state.overdue.iter().position(|&node| node == self.node);
            state.overdue.swap_remove(place.expect("an overdue call is listed"));
            state.written_off.insert(self.node);
        }
    }
}
