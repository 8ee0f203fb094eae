//! Warning of a scheme whose threshold is n, so that one lost share loses the data.
//!
//! Such a scheme is valid, and some want it. But `-k` or `-n` alone can lead to it by accident,
//! since the other numbers keep their defaults.

use anyhow::Result;
use staircase_client::{Client, Error, PutOptions, Scheme};

use crate::shell::ask::YesArg;
use crate::shell::console::{count, note};

fn has_none(scheme: &Scheme) -> bool {
    scheme.threshold() == scheme.n()
}

/// Says that `data` has no share to spare.
pub(crate) fn warn(data: &str, n: usize) {
    note(format_args!(
        "warning: no redundancy: {data} will need all {n} shares, and survive 0 losses; losing any \
         one share loses the data"
    ));
}

/// Warns, and asks at a terminal, if `scheme` would leave `data` no share to spare.
pub(crate) fn check(scheme: &Scheme, data: &str, yes: &YesArg) -> Result<()> {
    if !has_none(scheme) {
        return Ok(());
    }
    warn(data, scheme.n());
    note(format_args!("The scheme is {scheme}. To survive a loss, keep k + z below n."));
    yes.confirm("Go on without redundancy?")
}

/// The same for a cluster's own scheme, which also decides how many nodes a write needs.
pub(crate) fn check_cluster(scheme: &Scheme, yes: &YesArg) -> Result<()> {
    // The write quorum is at least halfway from the threshold to n, rounded up.
    if scheme.threshold() + 1 == scheme.n() {
        note(format_args!(
            "warning: writes will need all {} nodes; for them to survive a failure, keep k + z at \
             most n - 2",
            scheme.n()
        ));
    }
    check(scheme, "each object", yes)
}

/// The same for a refresh. What `options` leave open comes from each object's own scheme, so this
/// goes through the objects under `prefix`.
pub(crate) async fn check_refresh(
    client: &Client,
    prefix: &str,
    options: &PutOptions,
    yes: &YesArg,
) -> Result<()> {
    if !options.names_a_scheme() {
        return Ok(());
    }
    let mut objects = 0;
    let mut example = None;
    let mut listing = client.list(prefix);
    loop {
        let own = match listing.next().await {
            Ok(Some(object)) => object.scheme,
            Ok(None) => break,
            // The refresh will report this name, and go on too.
            Err(Error::Undecided { .. }) => continue,
            Err(error) => return Err(error.into()),
        };
        // It also reports each object for which the options make no valid scheme.
        if let Some(scheme) = options.applied_to(&own).ok().filter(has_none) {
            objects += 1;
            example = Some(scheme);
        }
    }
    example.map_or(Ok(()), |scheme| check(&scheme, &count(objects, "object"), yes))
}
