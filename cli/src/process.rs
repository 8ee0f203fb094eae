//! Settings of the whole process.

use std::alloc::System;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use zeroizing_alloc::ZeroAlloc;

/// Our own buffers wipe themselves, but plaintext and key shares also pass through those of gRPC
/// and TLS. This wipes all memory as it is freed.
#[global_allocator]
static ALLOCATOR: ZeroAlloc<System> = ZeroAlloc(System);

/// glibc gives freed memory back to the system, only to fault it in again for the next window,
/// unless it has seen a block this large freed: it then keeps up to twice as much.
const KEPT_BLOCK: usize = 6 << 20;

pub(crate) fn prepare() -> std::io::Result<()> {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(KEPT_BLOCK)));
    // Each connection takes a file descriptor, and the usual soft limit is only 256 or 1,024.
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
    // A core dump would put keys and plaintext on disk. Linux ignores the limit for a dump that
    // goes to a program, but not the second setting.
    setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })?;
    #[cfg(target_os = "linux")]
    rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)?;
    Ok(())
}
