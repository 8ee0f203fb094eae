//! Giving nodes the parts that they missed.
//!
//! Each part is on a quorum, but a node can link only if it has them all. If different nodes missed
//! different parts, fewer than a quorum do.

use bytes::Bytes;
use staircase_proto::NodeNumber;
use staircase_proto::v1::StageRequest;

use super::open::Holding;
use super::{Multipart, Part};
use crate::per_node::PerNode;
use crate::{Audit, CommitKind, Depth, Error, Round, Staging, share_end};

/// A node that the quorum can do without is mended only if the parts that it lacks have no more
/// bytes than this. That saves a repair of its whole share, and holds the completion up but briefly.
const MAX_OPTIONAL_LEN: u64 = 64 << 20;

/// What it would take for one node to have every part.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Need {
    /// The parts that it lacks have so many bytes.
    Bytes(u64),
    /// It has something that no writer may replace.
    Repair,
    /// It did not answer.
    Unknown,
}

fn need_of(node: NodeNumber, parts: &[Part]) -> Need {
    let mut bytes = 0;
    for part in parts {
        match part.holding_on(node) {
            Some(Holding::Sound) => {}
            Some(Holding::Missing) => bytes += part.info.size,
            Some(Holding::Unusable) => return Need::Repair,
            None => return Need::Unknown,
        }
    }
    Need::Bytes(bytes)
}

/// The nodes that are to have every part: the cheapest `quorum`, and any that lack little. `None` if
/// a quorum is up, but cannot have them all without a repair.
fn choose(needs: &PerNode<Need>, quorum: usize) -> Option<Vec<NodeNumber>> {
    let cost = |node| match needs[node] {
        Need::Bytes(bytes) => Some((bytes, node)),
        Need::Repair | Need::Unknown => None,
    };
    let mut able: Vec<_> = needs.nodes().filter_map(cost).collect();
    if able.len() < quorum {
        // With too few nodes up, the link itself will fail and say which.
        let up = needs.values().filter(|need| **need != Need::Unknown).count();
        return (up < quorum).then(Vec::new);
    }
    able.sort_unstable();
    let is_chosen =
        |&(rank, (bytes, _)): &(usize, (u64, _))| rank < quorum || bytes <= MAX_OPTIONAL_LEN;
    Some(able.into_iter().enumerate().filter(is_chosen).map(|(_, (_, node))| node).collect())
}

/// The nodes to mend, so that `quorum` of `n` can link `parts`. `None` if no mending will do.
pub(super) fn plan(parts: &[Part], n: usize, quorum: usize) -> Option<Vec<NodeNumber>> {
    choose(&PerNode::new(n, |node| need_of(node, parts)), quorum)
}

impl Part {
    fn holding_on(&self, node: NodeNumber) -> Option<Holding> {
        self.shares.iter().find(|(holder, _)| *holder == node).map(|(_, holding)| *holding)
    }
}

impl Multipart {
    /// Step 3: gives each of `nodes` the parts that it lacks. A node that cannot be mended refuses
    /// the link, which then says whether that matters.
    pub(super) async fn mend(&self, parts: &[Part], mut nodes: Vec<NodeNumber>) {
        for part in parts {
            let lacks_it = |node: &NodeNumber| part.holding_on(*node) == Some(Holding::Missing);
            let targets: Vec<_> = nodes.iter().copied().filter(lacks_it).collect();
            if targets.is_empty() {
                continue;
            }
            let mended = self.mend_part(part, &targets).await.unwrap_or_else(|error| {
                tracing::info!(part = part.number, %error, "cannot mend a part");
                Vec::new()
            });
            nodes.retain(|node| !targets.contains(node) || mended.contains(node));
        }
    }

    /// Makes the shares of `targets` again from the others. Gives the nodes that have taken theirs.
    async fn mend_part(
        &self,
        part: &Part,
        targets: &[NodeNumber],
    ) -> Result<Vec<NodeNumber>, Error> {
        let cluster = &self.cluster;
        let found = cluster.find_again(&part.info, Depth::Thorough).await?;
        let manifest = &found.manifest;
        let place = |&node: &NodeNumber| Some(manifest.share_of(node)? - 1);
        let places: Vec<_> =
            targets.iter().map(place).collect::<Option<_>>().ok_or(Error::Manifest)?;

        let mut audit =
            Audit::start(cluster, &found, &found.holders(), found.info.threshold).await?;
        // One node that cannot take its share must not cost the others theirs.
        let quorum = 1;
        let mut staging =
            Staging::start(cluster, cluster.links_to(targets.iter().copied()), quorum);
        while let Some(mut shares) = audit.next().await? {
            let message = |&place: &usize| {
                let steps = std::mem::take(&mut shares[place]).into_iter().map(Bytes::from);
                StageRequest { steps: steps.collect(), ..StageRequest::default() }
            };
            staging.send(places.iter().map(message).collect()).await?;
        }
        let key_shares = audit.key_shares();
        let last_message = |&place: &usize| StageRequest {
            finish: Some(share_end(manifest, key_shares[place])),
            ..StageRequest::default()
        };
        let mended = staging.finish(places.iter().map(last_message).collect()).await.nodes();

        // A link needs only the share. The commit is for the part's own sake, if the link fails.
        let links = cluster.links_to(mended.iter().copied());
        let round =
            Round::start(&links, |link| link.commit(manifest.clone(), CommitKind::WriteBack));
        round.all(cluster.busy_patience()).await;
        Ok(mended)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(needs: [Need; 6]) -> Option<Vec<usize>> {
        let nodes = choose(&PerNode::new(6, |node| needs[node.index()]), 5)?;
        Some(nodes.into_iter().map(NodeNumber::get).collect())
    }

    #[test]
    fn a_node_that_lacks_much_is_mended_only_if_the_quorum_needs_it() {
        use Need::{Repair, Unknown};
        let [none, little, much, most] = [0, 1, 1 << 30, 1 << 40].map(Need::Bytes);
        assert_eq!(chosen([little, none, none, none, none, none]), Some(vec![2, 3, 4, 5, 6, 1]));
        assert_eq!(chosen([much, none, none, none, none, none]), Some(vec![2, 3, 4, 5, 6]));
        assert_eq!(chosen([most, much, none, none, none, none]), Some(vec![3, 4, 5, 6, 2]));
        assert_eq!(chosen([most, Unknown, none, none, none, none]), Some(vec![3, 4, 5, 6, 1]));
        assert_eq!(chosen([Repair, Unknown, none, none, none, none]), None);
        assert_eq!(chosen([Unknown, Unknown, little, none, none, none]), Some(vec![]));
    }
}
