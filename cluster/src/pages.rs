//! Merging the nodes' listings, one page from each at a time.

use std::collections::BTreeMap;
use std::sync::Arc;

use staircase_proto::limits::{MAX_NAME_LEN, MAX_PAGE_NAMES};
use staircase_proto::v1::Standing;
use staircase_proto::{Name, NodeNumber, v1};

use crate::answer::standing_from_wire;
use crate::quorum::Attempt;
use crate::{Answer, Cluster, Depth, Error, Quorums, Round, Survey, Tally};

/// Names held at once, over all nodes.
const MAX_MERGED: usize = 6 * MAX_PAGE_NAMES;

/// Pages in a row with no name that more than z nodes have, after which the walk gives up: too few
/// nodes are answering to pass one that makes names up.
const MAX_BARREN: usize = 100;

/// A walk over every name that any node has under a prefix, tombstones included.
pub struct Pages {
    cluster: Arc<Cluster>,
    depth: Depth,
    /// The request for the next page; `None` after the last.
    request: Option<v1::ListRequest>,
    /// See [`MAX_BARREN`].
    barren: usize,
}

/// One node's reply to a request for a page.
struct Page {
    names: BTreeMap<Name, Answer>,
    /// The last name, if more follow it.
    horizon: Option<Name>,
    standing: Standing,
}

impl Page {
    /// `None` unless the names are in order, and within what was asked for.
    fn new(request: &v1::ListRequest, reply: v1::ListResponse) -> Option<Self> {
        if reply.names.len() > request.limit as usize {
            return None;
        }
        let mut names = BTreeMap::<Name, Answer>::new();
        for state in reply.names {
            let name = Name::new(&state.name).ok()?;
            let last = names.last_key_value().map_or(&*request.after, |(last, _)| last.as_str());
            if name.as_str() <= last || !name.as_str().starts_with(&request.prefix) {
                return None;
            }
            let answer = Answer::new(&name, state)?;
            names.insert(name, answer);
        }
        let horizon = if reply.more { Some(names.last_key_value()?.0.clone()) } else { None };
        Some(Self { names, horizon, standing: standing_from_wire(reply.standing) })
    }

    /// Whether the node has had its say on `name`.
    fn covers(&self, name: &Name) -> bool {
        self.horizon.as_ref().is_none_or(|horizon| name <= horizon)
    }
}

/// The last name to decide on now; `None` for all.
///
/// Every node has had its say up to the earliest horizon. But a node could hold the listing there
/// for ever with names that it makes up, so if that gets too few of the others' names done, the
/// `spare` earliest are passed.
fn horizon(pages: &[(NodeNumber, Page)], spare: usize) -> Option<Name> {
    let mut pages: Vec<&Page> = pages.iter().map(|(_, page)| page).collect();
    pages.sort_by_key(|page| (page.horizon.is_none(), &page.horizon));
    let earliest = pages[0];
    let trusted = pages[spare];
    let done = trusted.names.keys().filter(|name| earliest.covers(name)).count();
    let gets_a_quarter_done = 4 * done > trusted.names.len();
    let chosen = if gets_a_quarter_done { earliest } else { trusted };
    chosen.horizon.clone()
}

/// The names up to `horizon` in order, each as often as there are nodes that list it.
fn mentions(pages: &[(NodeNumber, Page)], horizon: Option<&Name>) -> Vec<Name> {
    let all = pages.iter().flat_map(|(_, page)| page.names.keys());
    let mut names: Vec<Name> =
        all.filter(|&name| horizon.is_none_or(|horizon| name <= horizon)).cloned().collect();
    names.sort_unstable();
    names
}

/// Takes each node's answer about `name` out of its page. A node whose page covers the name and
/// lacks it has answered that it holds nothing.
fn take_survey(quorums: &Quorums, pages: &mut Tally<Page>, name: Name) -> Survey {
    let mut successes = Vec::new();
    for (node, page) in &mut pages.successes {
        if page.covers(&name) {
            let answer = page.names.remove(&name).unwrap_or_default();
            successes.push((*node, Answer { standing: page.standing, ..answer }));
        }
    }
    let verdict = quorums.decide(&successes, Attempt::Early);
    let tally = Tally { successes, failures: pages.failures.clone() };
    Survey { name, tally, unheard: Vec::new(), verdict }
}

impl Pages {
    /// Starts after the name `after`, which may be empty.
    pub fn new(cluster: &Arc<Cluster>, prefix: &str, after: &str, depth: Depth) -> Self {
        let limit = (MAX_MERGED / cluster.quorums.n).min(MAX_PAGE_NAMES) as u32;
        let request = v1::ListRequest { prefix: prefix.to_owned(), after: after.to_owned(), limit };
        Self {
            cluster: cluster.clone(),
            depth,
            barren: 0,
            request: (prefix.len() <= MAX_NAME_LEN).then_some(request),
        }
    }

    /// The next names in order, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<Vec<Survey>>, Error> {
        let Some(request) = &mut self.request else { return Ok(None) };
        let Cluster { quorums, config, links, .. } = &*self.cluster;
        let mut round = Round::start(links, |link| {
            let request = request.clone();
            async move {
                let reply = link.probe(link.node().list(request.clone())).await?;
                Page::new(&request, reply).ok_or_else(|| link.malformed())
            }
        });
        // Any t nodes meet the quorum of every acknowledged write (t + q > n), so one of them has
        // its name. With z more answers, one of those that have it is honest.
        let enough = round.reach(quorums.t).await;
        let remember = |pages: &[(NodeNumber, Page)]| {
            quorums.remember_every_write(pages.iter().map(|(_, page)| page.standing))
        };
        while enough && !remember(&round.tally.successes) && round.advance().await {}
        match self.depth {
            Depth::Thorough => round.linger(quorums.n, config.write_patience).await,
            _ => round.linger(quorums.n, config.read_patience).await,
        }
        let mut tally = round.end();
        if !enough {
            return Err(tally.too_few(quorums.t));
        }
        self.cluster.require_memory(&tally, |page| page.standing)?;

        // Up to z nodes may be passed over, as long as those that still have their say on each name
        // are t, and would remember it. Any of the members may be among those passed over.
        let members = tally.nodes_where(|page| page.standing == Standing::Member).len();
        let spare_members = members.saturating_sub(quorums.meeting_every_write());
        let spare = quorums.z.min(tally.successes.len() - quorums.t).min(spare_members);
        let horizon = horizon(&tally.successes, spare);
        let mut names = mentions(&tally.successes, horizon.as_ref());
        let any_vouched = names.chunk_by(|a, b| a == b).any(|holders| holders.len() > quorums.z);
        self.barren = if any_vouched { 0 } else { self.barren + 1 };
        if self.barren > MAX_BARREN {
            return Err(tally.too_few(tally.successes.len() + 1));
        }
        names.dedup();
        match horizon {
            Some(horizon) => request.after = horizon.as_str().to_owned(),
            None => self.request = None,
        }
        Ok(Some(names.into_iter().map(|name| take_survey(quorums, &mut tally, name)).collect()))
    }
}
