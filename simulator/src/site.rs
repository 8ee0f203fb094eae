//! One node, with the machine and the disk that outlast its crashes.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use staircase_client::{Name, Scheme, Security};
use staircase_net::host::Host;
use staircase_party_node::simulation::{
    SimulatedNode, StoredVersion, begin_joining, is_joining, stored_versions,
};
use staircase_party_node::{Error, InlineLimit, NodeConfig};
use staircase_proto::NodeNumber;
use staircase_proto::v1::{ClusterRecord, Standing};
use tonic::service::Routes;

use crate::dice::Dice;
use crate::disk::MemoryDisk;
use crate::identities;

/// So low that some of the simulator's small shares go into files, and some into the database.
const INLINE_LIMIT: u64 = 256;

/// How long a node keeps a version that has been overwritten.
pub(crate) const RETENTION: Duration = Duration::from_secs(20);

pub(crate) struct Site {
    config: NodeConfig,
    host: Arc<dyn Host>,
    state: Mutex<State>,
}

struct State {
    disk: MemoryDisk,
    /// `None` while the node is down.
    node: Option<SimulatedNode>,
    crashes: u64,
}

impl Site {
    /// A site with a blank disk, whose node has not started.
    pub(crate) fn new(
        node: NodeNumber,
        scheme: &Scheme,
        host: Arc<dyn Host>,
        keep_tombstones: Duration,
    ) -> Self {
        let number = u8::try_from(node.get()).ok().and_then(|number| number.try_into().ok());
        let mut config = NodeConfig::new(
            identities::cluster(),
            number.expect("a node's number is from 1 to 255"),
            identities::address(node),
            PathBuf::new(),
            Security::Plaintext,
        );
        config.inline_limit = InlineLimit::bytes(INLINE_LIMIT);
        config.retention = RETENTION;
        config.scrub_rate = 0;
        config.keep_tombstones = keep_tombstones;
        config.first_cluster_record =
            Some(ClusterRecord::of_new_cluster(scheme.n(), scheme.k(), scheme.z()));
        let state = State { disk: MemoryDisk::blank(), node: None, crashes: 0 };
        Self { config, host, state: Mutex::new(state) }
    }

    pub(crate) fn start(&self) -> Result<(), Error> {
        let mut state = self.state.lock();
        let node = SimulatedNode::start(&self.config, state.disk.mount(), self.host.clone())?;
        state.node = Some(node);
        Ok(())
    }

    /// Cuts the power, which loses some of what was not synced.
    pub(crate) fn crash(&self, dice: &Dice) {
        let mut state = self.state.lock();
        state.disk.crash(&mut dice.fork());
        state.node = None;
        state.crashes += 1;
    }

    pub(crate) fn crashes(&self) -> u64 {
        self.state.lock().crashes
    }

    pub(crate) fn is_up(&self) -> bool {
        self.state.lock().node.is_some()
    }

    /// The node's service, if it is up.
    pub(crate) fn routes(&self) -> Option<Routes> {
        self.state.lock().node.as_ref().map(SimulatedNode::routes)
    }

    pub(crate) fn disk(&self) -> MemoryDisk {
        self.state.lock().disk.clone()
    }

    /// Swaps the disk of a node that is down. With a `standing`, the node is told that it is joining.
    pub(crate) fn replace_disk(&self, disk: MemoryDisk, standing: Option<Standing>) {
        if let Some(standing) = standing {
            begin_joining(&*disk.mount(), &*self.host, standing).expect("the new disk works");
        }
        self.state.lock().disk = disk;
    }

    pub(crate) fn is_joining(&self) -> bool {
        is_joining(&*self.disk().synced()).expect("what is synced can always be read")
    }

    /// The versions of `name` that the node would report, oldest first.
    pub(crate) fn versions(&self, name: &Name) -> Vec<StoredVersion> {
        stored_versions(&*self.disk().mount(), name).expect("no fault damages a record")
    }

    /// The versions of `name` that are sure to outlast a crash, oldest first.
    pub(crate) fn synced_versions(&self, name: &Name) -> Vec<StoredVersion> {
        stored_versions(&*self.disk().synced(), name).expect("no fault damages a record")
    }
}
