//! The whole process: its memory, its limits and the signals that stop it.

use std::alloc::System;
use std::io;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use zeroizing_alloc::ZeroAlloc;

/// Our own buffers wipe themselves, but plaintext and key shares also pass through those of gRPC
/// and TLS. This wipes all memory as it is freed.
#[global_allocator]
static ALLOCATOR: ZeroAlloc<System> = ZeroAlloc(System);

/// Call this once, before any secret is in memory.
pub(crate) fn prepare() -> io::Result<()> {
    keep_freed_memory();
    raise_open_file_limit();
    forbid_core_dumps()
}

/// glibc gives freed memory back to the system, only to fault it in again for a read's next window.
/// Once it has seen one large block freed, it keeps up to twice that much.
fn keep_freed_memory() {
    const LARGE_BLOCK: usize = 6 << 20;
    drop(std::hint::black_box(Vec::<u8>::with_capacity(LARGE_BLOCK)));
}

/// Each connection takes a file descriptor, and the usual soft limit is only 256 or 1,024.
fn raise_open_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
}

/// A core dump would put keys and plaintext on disk.
fn forbid_core_dumps() -> io::Result<()> {
    setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })?;
    // Linux ignores that limit for a dump that goes to a program, but not this setting.
    #[cfg(target_os = "linux")]
    rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)?;
    Ok(())
}

/// Completes on SIGINT or SIGTERM. They are caught from the moment that this is called.
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
        // Log lines show their target, and RUST_LOG selects by it, so it does not follow the module.
        tracing::info!(target: "staircase_cli::serve", "stopping");
    })
}
