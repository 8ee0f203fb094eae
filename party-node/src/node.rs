//! A real node: the store on its data folder, behind a server.

use std::sync::Arc;
use std::time::Duration;

use staircase_net::live::Live;
use staircase_net::server::{Listener, Policy, Server};
use staircase_net::web::WebServer;
use staircase_net::{host, monitor, reads};
use staircase_proto::v1::Standing;
use staircase_proto::v1::party_node_server::SERVICE_NAME;
use staircase_proto::{Address, Identity};

use crate::chores::Chores;
use crate::config::NodeConfig;
use crate::error::Error;
use crate::folder::{self, DataFolder, LockedFolder, Origin, guards};
use crate::metrics::{Metrics, Monitor};
use crate::salvage::ReadErrors;
use crate::service::{self, Service};
use crate::store::salvage::Salvaged;
use crate::store::{Store, membership, space};
use crate::threads::{Lanes, blocking};

/// A running node. Dropping it cuts its connections.
pub struct Node {
    server: Server,
    monitor: Option<WebServer>,
    chores: Chores,
    store: Arc<Store>,
}

impl Node {
    /// Makes the data folder of a node that has no data: a new one, or one that replaces a lost one.
    /// The node is *joining* until a repair has filled it: what it lacks proves nothing to callers.
    pub fn init(config: &NodeConfig) -> Result<(), Error> {
        folder::create_blank(config, Origin::Replacement)
    }

    /// Like [`init`](Self::init), but refuses if the claim says that a node has started with this
    /// config: its disk may only have failed to mount.
    pub fn init_unless_started(config: &NodeConfig) -> Result<(), Error> {
        guards::refuse_vanished_data(config)?;
        Self::init(config)
    }

    /// Like [`init`](Self::init), for a node of a new cluster. It has nothing to catch up on, and is
    /// not joining.
    pub fn init_founding(config: &NodeConfig) -> Result<(), Error> {
        folder::create_blank(config, Origin::Founding)
    }

    /// Declares that the data folder of a stopped node is an old copy. The node is then joining
    /// until a repair has given it what it has forgotten. The folder must not be blank, and must
    /// belong to this process's user.
    pub fn declare_restored(config: &NodeConfig) -> Result<(), Error> {
        guards::require_owner(config)?;
        guards::refuse_blank(config)?;
        let folder = LockedFolder::open(config)?;
        space::make_room(&folder)?;
        let disk = DataFolder::open(folder).map_err(|error| error.with_remedy(&config.data))?;
        membership::begin_joining(&disk, &*host::system(), Standing::Restored)?;
        disk.claim(config)
    }

    /// Rewrites the database of a node that is stopped, and returns its size before and after. It
    /// needs room for the copy, and can be interrupted at any point.
    pub fn compact(config: &NodeConfig) -> Result<(u64, u64), Error> {
        crate::compact::compact(config)
    }

    /// Gives a stopped node a new database, made from what can still be read of its damaged one. It
    /// keeps every share whose record and key shares are sound, and leaves the node joining. It
    /// needs room for the new database, and can be interrupted at any point.
    ///
    /// It changes nothing if the folder is another user's, if the key file is missing, or if the disk
    /// gives a read error in that file or in the database.
    pub fn salvage(config: &NodeConfig) -> Result<Salvaged, Error> {
        crate::salvage::salvage(config, ReadErrors::Refuse)
    }

    /// Like [`salvage`](Self::salvage), but gives up the parts of the database that the disk will
    /// not read. The next start erases the shares that had their only records there.
    pub fn salvage_despite_read_errors(config: &NodeConfig) -> Result<Salvaged, Error> {
        crate::salvage::salvage(config, ReadErrors::Accept)
    }

    /// Opens the data folder, which [`init`](Self::init) must have made, and starts serving.
    pub async fn start(config: NodeConfig) -> Result<Self, Error> {
        let live = Live::start(config.settings(), config.source.clone());
        let policy = Policy {
            cluster: config.cluster.clone(),
            identity: Identity::Node(config.number.get().into()),
            live: live.clone(),
            limits: config.limits.clone(),
            service: SERVICE_NAME,
            rule: service::rule,
        };
        let listener = Listener::bind(&config.listen, policy).await?;
        let store = open_store(config.clone()).await?;

        let mut registry = staircase_net::metrics::registry();
        let lanes = Lanes::new(store.host());
        let monitored = Monitor::new(&mut registry, store.clone(), lanes.status.clone());
        let service = Service::new(store.clone(), lanes, Metrics::new(&mut registry), live.clone());
        let server = listener.serve(reads::routes(service), &mut registry).await;
        let monitor = monitor::serve(config.monitor.as_ref(), registry, live, monitored).await?;
        tracing::info!(node = config.number, address = %server.address(), "node is serving");

        let chores = Chores::spawn(&store, Some(server.health().clone()));
        Ok(Self { server, monitor, chores, store })
    }

    /// The address that the node listens on.
    pub fn address(&self) -> &Address {
        self.server.address()
    }

    /// The address of its metrics, if it serves them.
    pub fn monitor_address(&self) -> Option<&Address> {
        self.monitor.as_ref().map(WebServer::address)
    }

    /// Gives calls under way until `deadline` to finish, then closes the data folder.
    pub async fn stop(self, deadline: Duration) {
        let Self { server, monitor, chores, store } = self;
        if let Some(monitor) = monitor {
            monitor.stop(Duration::ZERO).await;
        }
        server.stop(deadline).await;
        drop(chores);

        // Closing sled blocks. And work that is still on a thread may be the store's last owner, so
        // we wait for the store itself to say that it has closed.
        let closed = store.closed();
        let host = store.host().clone();
        host.spawn_blocking(Box::new(move || drop(store)));
        closed.await;
    }
}

async fn open_store(config: NodeConfig) -> Result<Arc<Store>, Error> {
    let host = host::system();
    let store_host = host.clone();
    let data = config.data.clone();
    let open = move || {
        let folder = LockedFolder::open(&config)?;
        folder.check_claim(&config)?;
        // Even with no room to be had, sled may open, and then the node can serve reads.
        let _ = space::make_room(&folder);
        let origin = folder.origin();
        let disk = Arc::new(DataFolder::open(folder)?);
        disk.claim(&config)?;
        if origin == Origin::Replacement {
            membership::join_once(&*disk, &*store_host)?;
        }
        let store = Store::open(config, disk, store_host)?;
        folder::discard_saved_tail(&store.config().data)?;
        Ok(store)
    };
    let store = blocking(&*host, open).await.map_err(|error| error.with_remedy(&data))?;
    Ok(Arc::new(store))
}
