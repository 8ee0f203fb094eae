//! Keeping the disk busy while a large file is written, so that its sync finds little left to do.

use std::fs::File;

/// Smaller pieces would scatter the file.
const PIECE_LEN: u64 = 4 << 20;

/// Call this after writing `len` bytes at `offset`. Each piece of the file that they complete starts
/// on its way to the disk. It is only a hint, and makes nothing durable.
pub fn start_writeback(file: &File, offset: u64, len: usize) {
    let piece_start = |at: u64| at - at % PIECE_LEN;
    let start = piece_start(offset);
    let end = piece_start(offset + len as u64);
    let Some(len) = std::num::NonZero::new(end - start) else { return };
    // Linux starts to write the dirty pages, and keeps them in the cache since they are in use.
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fadvise(file, start, Some(len), rustix::fs::Advice::DontNeed);
    #[cfg(not(target_os = "linux"))]
    let _ = (file, len);
}
