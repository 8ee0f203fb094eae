//! `ls` and `stat`: what the nodes say of objects, without reading their content.

use anyhow::{Context, Result};
use clap::Args;
use indicatif::HumanBytes;
use staircase_client::{Client, Error};
use staircase_proto::internal::Escaped;

use crate::reports::object_json;
use crate::shell::console::{Format, count, note, print};

#[derive(Args)]
pub(crate) struct LsArgs {
    /// List only the names that start with this
    prefix: Option<String>,
}

pub(crate) async fn ls(client: &Client, args: &LsArgs, format: Format) -> Result<()> {
    let mut listing = client.list(args.prefix.as_deref().unwrap_or_default());
    let mut undecided = 0;
    let mut last_error = None;
    while let Some(entry) = listing.next().await.transpose() {
        match (entry, format) {
            (Ok(object), Format::Json) => print(object_json(&object))?,
            (Ok(object), Format::Text) => {
                print(format_args!("{:>13}  {}", object.size, Escaped(object.name.as_str())))?
            }
            (Err(error @ Error::Undecided { .. }), _) => {
                note(format_args!("not listed: {error}"));
                undecided += 1;
                last_error = Some(error);
            }
            (Err(error), _) => return Err(error.into()),
        }
    }
    // A script must not take the listing for complete.
    last_error.map_or(Ok(()), |error| {
        Err(error).context(format!("the listing lacks {}", count(undecided, "undecided name")))
    })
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
