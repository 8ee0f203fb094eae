//! Finding, among the addresses of a name, one that answers.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use staircase_proto::Address;

/// How long an address has to itself before the next is tried too, as RFC 8305 advises.
const HEAD_START: Duration = Duration::from_millis(250);

/// The addresses of a name in the system's order, but with IPv6 and IPv4 taking turns, since a
/// network that drops one address of a family often drops them all.
pub(crate) async fn resolve(address: &Address) -> io::Result<Vec<SocketAddr>> {
    Ok(alternate(tokio::net::lookup_host((address.host(), address.port())).await?.collect()))
}

fn alternate(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let prefers_ipv6 = addresses.first().is_some_and(SocketAddr::is_ipv6);
    let (preferred, others): (Vec<_>, Vec<_>) =
        addresses.into_iter().partition(|address| address.is_ipv6() == prefers_ipv6);
    let mut others = others.into_iter();
    let mut ordered = Vec::new();
    for address in preferred {
        ordered.push(address);
        ordered.extend(others.next());
    }
    ordered.extend(others);
    ordered
}

/// Tries `addresses` in order, each as soon as the one before has failed or had its head start, and
/// gives the first success. Each attempt must end by itself.
pub(crate) async fn race<T, F: Future<Output = io::Result<T>>>(
    addresses: Vec<SocketAddr>,
    attempt: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    let mut untried = addresses.into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut best_error: Option<io::Error> = None;
    loop {
        attempts.extend(untried.next().map(&attempt));
        let ended = tokio::select! {
            biased;
            ended = attempts.next() => ended,
            () = tokio::time::sleep(HEAD_START), if untried.len() > 0 => continue,
        };
        match ended {
            Some(Ok(connection)) => return Ok(connection),
            Some(Err(error)) => {
                if best_error.as_ref().is_none_or(|best| reach(&error) > reach(best)) {
                    best_error = Some(error);
                }
            }
            None => return Err(best_error.unwrap_or(io::Error::other("the name has no address"))),
        }
    }
}

/// How far an attempt got. The error of the one that got furthest says most.
fn reach(error: &io::Error) -> u8 {
    use io::ErrorKind::*;
    match error.kind() {
        NetworkUnreachable | AddrNotAvailable => 0,
        HostUnreachable | TimedOut => 1,
        ConnectionRefused => 2,
        _ => 3,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addresses(texts: &[&str]) -> Vec<SocketAddr> {
        texts.iter().map(|text| text.parse().unwrap()).collect()
    }

    #[test]
    fn the_families_take_turns() {
        let found = addresses(&["[::1]:1", "[::1]:2", "[::1]:3", "127.0.0.1:4"]);
        assert_eq!(alternate(found).iter().map(SocketAddr::port).collect::<Vec<_>>(), [1, 4, 2, 3]);
        assert_eq!(alternate(addresses(&["[::1]:1"])).len(), 1);
    }

    /// Port 1 hangs, 2 refuses, 3 has no route, and any other answers.
    async fn attempt(address: SocketAddr) -> io::Result<u16> {
        match address.port() {
            1 => std::future::pending().await,
            2 => Err(io::ErrorKind::ConnectionRefused.into()),
            3 => Err(io::ErrorKind::NetworkUnreachable.into()),
            port => Ok(port),
        }
    }

    #[tokio::test]
    async fn an_address_that_hangs_or_fails_does_not_keep_the_next_from_being_tried() {
        let all = addresses(&["[::1]:1", "[::1]:2", "[::1]:4", "[::1]:5"]);
        assert_eq!(race(all, attempt).await.unwrap(), 4);
    }

    #[tokio::test]
    async fn the_error_is_that_of_the_address_that_got_furthest() {
        let error = race(addresses(&["[::1]:3", "[::1]:2", "[::1]:3"]), attempt).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::ConnectionRefused);
        assert!(race(Vec::new(), attempt).await.is_err());
    }
}
