//! `health`: a check for containers, whose image has no HTTP client.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Args;
use staircase_client::Address;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::shell::console::print;

const TIMEOUT: Duration = Duration::from_secs(5);

/// A monitoring port's reply is far shorter, but the address may lead to anything.
const MAX_REPLY_LEN: u64 = 4096;

#[derive(Args)]
pub(crate) struct HealthArgs {
    /// The `monitor` address in its config
    address: Address,
}

pub(crate) async fn run(HealthArgs { address }: &HealthArgs) -> Result<()> {
    let reply = match tokio::time::timeout(TIMEOUT, ask(address)).await {
        Ok(reply) => reply,
        Err(elapsed) => Err(elapsed.into()),
    };
    let reply = reply.with_context(|| format!("cannot reach {address}"))?;
    match status_and_body(&reply) {
        Some(("200", "ok")) => print("ok"),
        Some(("503", fault)) => bail!("{address} is not healthy: {fault}"),
        _ => bail!("{address} is not a monitoring port; use the `monitor` address in the config"),
    }
}

async fn ask(address: &Address) -> io::Result<String> {
    let mut stream = TcpStream::connect(address.to_string()).await?;
    // With HTTP/1.0 the server closes the connection after its reply, and does not chunk the body.
    stream.write_all(b"GET /healthz HTTP/1.0\r\n\r\n").await?;
    let mut reply = Vec::new();
    stream.take(MAX_REPLY_LEN).read_to_end(&mut reply).await?;
    Ok(String::from_utf8_lossy(&reply).into_owned())
}

fn status_and_body(reply: &str) -> Option<(&str, &str)> {
    let (head, body) = reply.split_once("\r\n\r\n")?;
    let status = head.split(' ').nth(1)?;
    Some((status, body.trim()))
}
