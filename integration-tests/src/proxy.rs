use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use staircase_client::Address;
use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

/// What a [`Proxy`] does with bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Passage {
    /// Passes them on.
    Open,
    /// Passes them on, pausing this long before each piece of up to 16 KiB.
    Slow(Duration),
    /// Holds them, as a frozen process or a partition does.
    Held,
    /// Closes every connection, as a dead process does.
    Cut,
}

/// A TCP proxy on loopback, through which a test breaks the way to one node.
pub struct Proxy {
    address: Address,
    passage: watch::Sender<Passage>,
    carried: Arc<AtomicU64>,
    _task: AbortOnDropHandle<()>,
}

impl Proxy {
    /// Starts an open proxy to `target`.
    pub async fn start(target: Address) -> Self {
        let listener = TcpListener::bind((crate::own_host(), 0)).await.unwrap();
        let address = listener.local_addr().unwrap().to_string().parse().unwrap();
        let ((passage, watcher), carried) =
            (watch::channel(Passage::Open), Arc::new(AtomicU64::new(0)));
        let counter = Arc::clone(&carried);
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                connections.spawn(connect(
                    client,
                    target.clone(),
                    watcher.clone(),
                    counter.clone(),
                ));
                while connections.try_join_next().is_some() {}
            }
        });
        Self { address, passage, carried, _task: AbortOnDropHandle::new(task) }
    }

    /// Where it listens.
    pub fn address(&self) -> Address {
        self.address.clone()
    }

    /// Changes what happens to bytes, on old and new connections.
    pub fn set(&self, passage: Passage) {
        self.passage.send_replace(passage);
    }

    /// The connections that are open through it.
    pub fn connections(&self) -> usize {
        // Each holds a clone, as do the proxy and its task.
        Arc::strong_count(&self.carried) - 2
    }

    /// Bytes passed on so far, in both directions.
    pub fn carried(&self) -> u64 {
        self.carried.load(Ordering::Relaxed)
    }
}

async fn connect(
    mut client: TcpStream,
    target: Address,
    passage: watch::Receiver<Passage>,
    carried: Arc<AtomicU64>,
) -> io::Result<()> {
    let mut server = TcpStream::connect(target.to_string()).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let mut watcher = passage.clone();
    tokio::select! {
        biased;
        _ = watcher.wait_for(|&passage| passage == Passage::Cut) => Ok(()),
        ended = carry(from_client, to_server, passage.clone(), &carried) => ended,
        ended = carry(from_server, to_client, passage, &carried) => ended,
    }
}

async fn carry(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    mut passage: watch::Receiver<Passage>,
    carried: &AtomicU64,
) -> io::Result<()> {
    let mut piece = vec![0; 16 << 10];
    loop {
        let len = from.read(&mut piece).await?;
        let now = *passage.wait_for(|&now| now != Passage::Held).await.map_err(io::Error::other)?;
        if let Passage::Slow(pause) = now {
            tokio::time::sleep(pause).await;
        }
        if len == 0 {
            return Ok(());
        }
        to.write_all(&piece[..len]).await?;
        carried.fetch_add(len as u64, Ordering::Relaxed);
    }
}
