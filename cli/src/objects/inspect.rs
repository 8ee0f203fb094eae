//! `ls` and `stat`: what the nodes say of objects, without reading their content.

use anyhow::Result;
use clap::Args;
use indicatif::HumanBytes;
use staircase_client::Client;
use staircase_proto::internal::Escaped;

use crate::reports::object_json;
use crate::shell::console::{Format, print};

#[derive(Args)]
pub(crate) struct LsArgs {
    /// List only the names that start with this
    prefix: Option<String>,
}

pub(crate) async fn ls(client: &Client, args: &LsArgs, format: Format) -> Result<()> {
    let mut listing = client.list(args.prefix.as_deref().unwrap_or_default());
    while let Some(object) = listing.next().await? {
        match format {
            Format::Json => print(object_json(&object))?,
            Format::Text => {
                print(format_args!("{:>13}  {}", object.size, Escaped(object.name.as_str())))?
            }
        }
    }
    Ok(())
}

#[derive(Args)]
pub(crate) struct StatArgs {
    /// The object's name
    name: String,
}

pub(crate) async fn stat(client: &Client, args: &StatArgs, format: Format) -> Result<()> {
    let object = client.stat(&args.name).await?;
    match format {
        Format::Json => print(object_json(&object)),
        Format::Text => print(format_args!(
            "name       {}\n\
             size       {} bytes ({})\n\
             scheme     {}\n\
             threshold  {}\n\
             version    {}",
            Escaped(&args.name),
            object.size,
            HumanBytes(object.size),
            object.scheme,
            object.threshold,
            object.version(),
        )),
    }
}
