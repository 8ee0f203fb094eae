//! Uses a cluster through the client library.
//!
//! `cargo run -p staircase-client --example tour -- DIR/client.toml`
#![allow(clippy::print_stdout)]

use staircase_client::{Client, ClientConfig, ReadOptions};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let config = std::env::args_os().nth(1).ok_or("pass the path of client.toml")?;
    let client = Client::new(ClientConfig::load(config)?)?;
    let name = "tour/rust";
    let secret = b"correct horse battery staple\n".repeat(100_000);

    let stored = client.put(name, secret.clone()).await?.object;
    println!("put {} bytes; any {} nodes recover them", stored.size, stored.threshold);

    let mut download = client.read(name, ReadOptions::new()).await?;
    let same = download.bytes().await? == secret;
    println!("got the same bytes: {same}, from {} nodes", download.report().d);

    let mut listing = client.list("tour/");
    while let Some(object) = listing.next().await? {
        println!("listed {}", object.name.as_str());
    }

    // The plan proves that the object will still read; applying it cannot be undone.
    let higher = stored.scheme.steps().iter().nth_back(1).ok_or("the scheme has only one step")?;
    let plan = client.plan_threshold(name, *higher, |_, _| ()).await?;
    println!("raised the threshold to {}", plan.apply().await?.threshold_in_force);

    // Each node is asked for just the byte ranges of its share that hold these bytes.
    let mut part = client.read(name, ReadOptions::new().range(8, Some(12))).await?;
    println!("bytes 8 to 12 are {:?}", part.bytes().await?);
    Ok(())
}
