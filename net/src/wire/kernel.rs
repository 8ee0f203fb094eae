//! What the kernel knows of a TCP connection. Only Linux is asked; elsewhere, progress shows in
//! reads and writes alone.

use std::time::Duration;

use tokio::net::TcpStream;

/// The state of a connection at one moment.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct TcpState {
    /// Bytes that the peer's kernel has acknowledged.
    pub(super) acknowledged: u64,
    /// How long ago the last of those were.
    pub(super) since_acknowledged: Duration,
    /// How long ago bytes last arrived, whether or not we have read them.
    pub(super) since_received: Duration,
    /// The smoothed round trip, which includes the time spent in queues.
    pub(super) round_trip: Duration,
    /// Whether bytes are on their way, or lost.
    pub(super) has_bytes_in_flight: bool,
    /// Whether the peer's buffer is full, because its process is not reading.
    pub(super) is_peer_full: bool,
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "neither std, socket2 nor rustix offers TCP_INFO")]
pub(super) fn state(stream: &TcpStream) -> Option<TcpState> {
    use std::os::fd::AsRawFd;

    let mut len = size_of::<libc::tcp_info>() as libc::socklen_t;
    // SAFETY: `tcp_info` holds only integers, so any bytes are a valid value. The kernel writes at
    // most `len` bytes, which is its size. The descriptor stays open while `stream` is borrowed.
    let (result, info) = unsafe {
        let mut info: libc::tcp_info = std::mem::zeroed();
        let fd = stream.as_raw_fd();
        let out = (&raw mut info).cast();
        (libc::getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_INFO, out, &raw mut len), info)
    };
    // An older kernel fills in fewer fields.
    let has_field_at = |offset: usize| len as usize > offset;
    if result != 0 || !has_field_at(std::mem::offset_of!(libc::tcp_info, tcpi_bytes_acked)) {
        return None;
    }
    let has_window = has_field_at(std::mem::offset_of!(libc::tcp_info, tcpi_snd_wnd));
    let millis = |millis: u32| Duration::from_millis(millis.into());
    let round_trip = Duration::from_micros(info.tcpi_rtt.into());
    // A full peer goes on acknowledging the kernel's probes, which carry no bytes.
    let since_last_bytes_were_due = millis(info.tcpi_last_data_sent).saturating_sub(2 * round_trip);
    Some(TcpState {
        acknowledged: info.tcpi_bytes_acked,
        since_acknowledged: millis(info.tcpi_last_ack_recv).max(since_last_bytes_were_due),
        since_received: millis(info.tcpi_last_data_recv),
        round_trip,
        has_bytes_in_flight: info.tcpi_unacked > 0,
        is_peer_full: has_window && info.tcpi_snd_wnd == 0,
    })
}

/// Has the kernel take no more from us while about `len` bytes wait to be sent. Bytes in flight do
/// not count, so this costs a distant link nothing.
#[cfg(target_os = "linux")]
pub(super) fn limit_unsent(stream: &TcpStream, len: usize) {
    // Without it the connection still works, with longer queues.
    let _ = socket2::SockRef::from(stream).set_tcp_notsent_lowat(len as u32);
}

/// Has the kernel wait at most `pause` before it sends a lost packet again. Linux before 6.15 refuses
/// this, and goes on doubling its pause up to two minutes.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "neither std, socket2 nor rustix offers TCP_RTO_MAX_MS")]
pub(super) fn limit_backoff(stream: &TcpStream, pause: Duration) {
    use std::os::fd::AsRawFd;

    const TCP_RTO_MAX_MS: libc::c_int = 44;
    let millis = pause.as_millis().min(120_000) as libc::c_int;
    let len = size_of_val(&millis) as libc::socklen_t;
    let value = (&raw const millis).cast();
    // SAFETY: the kernel reads `len` bytes at `value`, which is their size. The descriptor stays open
    // while `stream` is borrowed.
    unsafe { libc::setsockopt(stream.as_raw_fd(), libc::IPPROTO_TCP, TCP_RTO_MAX_MS, value, len) };
}

/// Has the kernel probe a quiet connection, and end it after a minute with no answer.
#[cfg(target_os = "linux")]
pub(super) fn probe_when_quiet(stream: &TcpStream) {
    let probes = socket2::TcpKeepalive::new()
        .with_time(Duration::from_secs(20))
        .with_interval(Duration::from_secs(5))
        .with_retries(8);
    // Without it, a dead connection lasts until its idle timeout.
    let _ = socket2::SockRef::from(stream).set_tcp_keepalive(&probes);
}

#[cfg(not(target_os = "linux"))]
pub(super) fn probe_when_quiet(_: &TcpStream) {}

#[cfg(not(target_os = "linux"))]
pub(super) fn limit_backoff(_: &TcpStream, _: Duration) {}

#[cfg(not(target_os = "linux"))]
pub(super) fn state(_: &TcpStream) -> Option<TcpState> {
    None
}

#[cfg(not(target_os = "linux"))]
pub(super) fn limit_unsent(_: &TcpStream, _: usize) {}
