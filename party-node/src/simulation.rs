//! A node's real service and store, on a disk and a host that the simulator provides.
//!
//! This module is internal to Staircase, and may change in any release.

use std::sync::Arc;

use staircase_net::host::Host;
use staircase_net::live::Live;
use staircase_net::reads;
use tonic::service::Routes;

use crate::chores::Chores;
use crate::config::NodeConfig;
pub use crate::disk::{Disk, Entries, KeyRange, OpenShareFile, ShareFile, Stored, Table, Volume};
use crate::error::Error;
use crate::folder::{DataFolder, LockedFolder};
use crate::metrics::Metrics;
use crate::service::Service;
use crate::store::Store;
pub use crate::store::inspect::{StoredVersion, stored_versions};
pub use crate::store::membership::{begin_joining, is_joining};
use crate::threads::Lanes;

/// So little that some of the simulator's small shares are freed in steps.
const FREE_AT_ONCE: u64 = 256;

/// A node without a server or a data folder. Dropping it stops its chores.
pub struct SimulatedNode {
    routes: Routes,
    _chores: Chores,
}

impl SimulatedNode {
    /// Recovers what `disk` holds, and starts the chores on the current tokio runtime. The
    /// addresses, credentials and data folder in `config` are not used.
    pub fn start(
        config: &NodeConfig,
        disk: Arc<dyn Disk>,
        host: Arc<dyn Host>,
    ) -> Result<Self, Error> {
        // The store expects this, and the real disk does it as it opens.
        disk.sync_database()?;
        let config = NodeConfig { free_at_once: FREE_AT_ONCE, ..config.clone() };
        let lanes = Lanes::new(&host);
        let store = Arc::new(Store::open(config.clone(), disk, host)?);
        let metrics = Metrics::new(&mut staircase_net::metrics::registry());
        let service = Service::new(store.clone(), lanes, metrics, Live::fixed(config.settings()));
        Ok(Self { routes: reads::routes(service), _chores: Chores::spawn(&store, None) })
    }

    /// The PartyNode service. No server admits the calls, so each request must bring a
    /// [`Caller`](staircase_net::server::Caller) in its extensions.
    pub fn routes(&self) -> Routes {
        self.routes.clone()
    }
}

/// Opens the data folder that [`Node::init`](crate::Node::init) made, so that tests can hold a
/// simulated disk to the behaviour of the real one.
pub fn open_real_disk(config: &NodeConfig) -> Result<Arc<dyn Disk>, Error> {
    let folder = LockedFolder::open(config)?;
    Ok(Arc::new(DataFolder::open(folder)?))
}
