//! How much a process holds of the share bytes that it has sent, in case it must send them again.
//!
//! A window that is full does not slow a write down: its oldest bytes are dropped instead. On a link
//! so fast that checkpoints cannot keep up, a node that has a power cut is then missed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// What one write may hold, over all nodes. At the default scheme each node's part is more than can be
/// on its way to it.
const FOR_ALL: u64 = 48 << 20;

/// What each write may hold however many there are.
const FOR_EACH: u64 = 12 << 20;

/// The bytes that all the writes of a process hold.
#[derive(Default, Clone)]
pub(crate) struct Windows(Arc<AtomicU64>);

/// One node's part of one write's window.
pub(super) struct Window {
    all: Windows,
    nodes: u64,
    held: u64,
}

impl Windows {
    pub(super) fn open(&self, nodes: usize) -> Window {
        Window { all: self.clone(), nodes: nodes as u64, held: 0 }
    }
}

impl Window {
    /// How much may be held now.
    pub(super) fn len(&self) -> u64 {
        let is_crowded = self.all.0.load(Ordering::Relaxed) > FOR_ALL;
        if is_crowded { FOR_EACH / self.nodes } else { self.most() }
    }

    /// The same for a write that is alone.
    pub(super) fn most(&self) -> u64 {
        FOR_ALL / self.nodes
    }

    pub(super) fn note_held(&mut self, held: u64) {
        self.all.0.fetch_add(held, Ordering::Relaxed);
        self.all.0.fetch_sub(std::mem::replace(&mut self.held, held), Ordering::Relaxed);
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        self.note_held(0);
    }
}
