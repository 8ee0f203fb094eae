//! `health`: a check for containers, whose image has no HTTP client.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use staircase_client::Address;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::console::print;

const PATIENCE: Duration = Duration::from_secs(5);

pub(crate) async fn run(address: &Address) -> Result<()> {
    let ask = async {
        let (mut stream, mut reply) = (TcpStream::connect(address.to_string()).await?, Vec::new());
        stream.write_all(b"GET /healthz HTTP/1.0\r\n\r\n").await?;
        stream.take(4096).read_to_end(&mut reply).await?;
        Ok(reply)
    };
    let reply = tokio::time::timeout(PATIENCE, ask)
        .await
        .unwrap_or_else(|late| Err(std::io::Error::from(late)));
    let reply = reply.with_context(|| format!("cannot reach {address}"))?;
    let reply = String::from_utf8_lossy(&reply);
    match reply.split_once("\r\n\r\n").map(|(head, body)| (head.split(' ').nth(1), body.trim())) {
        Some((Some("200"), "ok")) => print("ok"),
        Some((Some("503"), fault)) => bail!("{address} is not healthy: {fault}"),
        _ => bail!("{address} is not a monitoring port; use the `monitor` address in the config"),
    }
}
