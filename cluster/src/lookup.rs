//! Finding the current version of a name, and finishing it if its writer did not.

use std::time::Duration;

use staircase_proto::{Name, Role, v1};

use crate::{
    Answer, Cluster, Current, Error, Manifest, NodeFailure, ObjectInfo, Quorums, Round, Tally,
    Verdict,
};

/// Nodes answer at different instants, so while many writers race their answers may not add up.
/// Asking again is how that passes.
const ATTEMPTS: u32 = 12;
const RETRY_PAUSE: Duration = Duration::from_millis(2);

/// How many answers to wait for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// Every node that keeps up with a read, and at least as many as settle the question.
    Quick,
    /// The same, for a read: each node also sends the first step of a small share.
    Open,
    /// A quorum, or fail.
    Quorum,
    /// Every node that keeps up with a write.
    Thorough,
}

/// The answers about one name, and what they prove.
#[derive(Clone)]
pub struct Survey {
    /// The name.
    pub name: Name,
    /// The answers. Nodes that were not waited for count as failed.
    pub tally: Tally<Answer>,
    /// The nodes that were not waited for.
    pub unheard: Vec<usize>,
    /// What the answers prove.
    pub verdict: Verdict,
}

/// The current version of an object.
pub struct Found {
    /// The object.
    pub info: ObjectInfo,
    /// Its manifest.
    pub manifest: Manifest,
    pub(crate) survey: Survey,
    /// The nodes whose answers disagree.
    pub(crate) suspects: Vec<NodeFailure>,
}

impl Survey {
    /// The version that was decided on.
    pub fn version(&self) -> Option<v1::Version> {
        match &self.verdict {
            Verdict::Current(current) => Some(current.manifest.version()),
            _ => None,
        }
    }

    /// Whether each of the `n` nodes either failed or has the same current version.
    pub fn is_unanimous(&self, n: usize) -> bool {
        self.tally.successes.len() + self.tally.failures.len() == n
            && self.verdict != Verdict::Unsure
            && self.tally.successes.iter().all(|(_, a)| a.head() == self.version())
    }
}

impl Found {
    /// `None` for a tombstone.
    pub fn new(survey: &Survey, current: &Current) -> Option<Self> {
        let (info, manifest) =
            (current.manifest.info(current.threshold)?, current.manifest.clone());
        Some(Self { info, manifest, survey: survey.clone(), suspects: Vec::new() })
    }

    /// A version that this process has just staged on `nodes`. `None` for a tombstone.
    pub fn staged(manifest: &Manifest, threshold: usize, nodes: &[usize]) -> Option<Self> {
        let (name, tally) =
            (manifest.name().clone(), Tally { successes: Vec::new(), failures: Vec::new() });
        let survey = Survey { name, tally, unheard: nodes.to_vec(), verdict: Verdict::Unsure };
        Self::new(&survey, &Current { manifest: manifest.clone(), threshold })
    }

    /// The nodes that said that they have their share.
    pub fn holders(&self) -> Vec<usize> {
        let holds =
            |(_, a): &&(usize, Answer)| a.holding(&self.manifest).is_some_and(|held| held.staged);
        self.survey.tally.successes.iter().filter(holds).map(|(node, _)| *node).collect()
    }

    /// The object's threshold, or the higher one that a node says its share has.
    pub fn threshold_on(&self, node: usize) -> usize {
        let held = self.survey.tally.reply(node).and_then(|answer| answer.holding(&self.manifest));
        self.info.threshold.max(held.map_or(0, |held| held.threshold))
    }
}

impl Cluster {
    /// Asks the nodes about `name`, again if need be. The verdict may still be unsure.
    pub async fn survey(&self, name: &Name, depth: Depth) -> Result<Survey, Error> {
        let mut survey = self.ask(name, depth, false).await?;
        for attempt in 2..=ATTEMPTS {
            if survey.verdict != Verdict::Unsure || survey.tally.successes.len() < self.quorums.t {
                break;
            }
            tokio::time::sleep(RETRY_PAUSE * (attempt - 2)).await;
            survey = self.ask(name, depth, attempt == ATTEMPTS && depth != Depth::Quorum).await?;
        }
        Ok(survey)
    }

    /// Asking again beats waiting for a node that may be frozen, until it is the `last` chance.
    async fn ask(&self, name: &Name, depth: Depth, last: bool) -> Result<Survey, Error> {
        let (quorums, config) = (&self.quorums, &self.config);
        let mut round = Round::start(&self.links, |link| {
            let name = name.clone();
            async move {
                let request = v1::StatRequest { name: name.as_str().to_owned() };
                let (state, first_step) = if depth == Depth::Open {
                    let reply = link.probe(link.node().open(request)).await?;
                    (reply.state, reply.first_step)
                } else {
                    (Some(link.probe(link.node().stat(request)).await?), None)
                };
                let answer = state.and_then(|state| Answer::new(&name, state));
                Ok(Answer { first_step, ..answer.ok_or_else(|| link.malformed())? })
            }
        });
        if depth == Depth::Quorum && !round.reach(quorums.write).await {
            round.linger(quorums.n, config.read_patience).await;
            let tally = round.end();

            return Err(tally.too_few(quorums.write));
        }
        let decide = |round: &Round<Answer>| quorums.decide(&round.tally.successes, last);
        round.reach(quorums.n - quorums.write + 1).await;
        while (last || round.tally.successes.len() < quorums.t)
            && decide(&round) == Verdict::Unsure
            && round.advance().await
        {}
        // Two readers who each hear only a minority could disagree, so that takes longer to accept.
        round.linger(quorums.majority(), config.write_patience).await;

        let agreed = round.tally.successes.windows(2).all(|two| two[0].1.head() == two[1].1.head());
        if depth == Depth::Thorough {
            round.linger(quorums.n, config.write_patience).await;
        } else if depth != Depth::Quorum || !agreed {
            round.linger(quorums.n, config.read_patience).await;
        }
        let (verdict, unheard) = (decide(&round), round.pending().collect());
        Ok(Survey { name: name.clone(), tally: round.end(), unheard, verdict })
    }

    /// Makes a survey's verdict final, so that no later operation can see an earlier version. Gives
    /// the current version, which may be a tombstone.
    pub async fn settle(&self, survey: &Survey) -> Result<Option<Current>, Error> {
        let current = match &survey.verdict {
            Verdict::Current(current) => current,
            Verdict::Absent => return Ok(None),
            Verdict::Unsure => return Err(self.unsure(survey)),
        };
        // Without a quorum up, a read promises only the newest acknowledged version.
        let Quorums { t, write, .. } = self.quorums;
        let (answers, version) = (&survey.tally.successes, Some(current.manifest.version()));
        let stale = answers.iter().filter(|(_, answer)| answer.head() < version);
        let done = answers.len() - stale.clone().count();
        // A reader can commit only where the version is staged, which is on t of any quorum.
        let writer = self.config.security.has(Role::Writer);
        let movable =
            stale.filter(|(_, answer)| writer || answer.holding(&current.manifest).is_some());
        let mut behind: Vec<usize> = movable.map(|(node, _)| *node).collect();
        let short_of_majority = done < self.quorums.majority() && !survey.unheard.is_empty();
        if behind.is_empty() && !short_of_majority {
            return Ok(Some(current.clone()));
        }
        tracing::debug!(name = %survey.name, ?behind, "spreading a commit");
        let stale = behind.len();
        let [needed, wanted] = [t, write].map(|count| count.min(done + stale));
        behind.extend(&survey.unheard);
        let mut round = Round::start(&self.links_to(behind), |link| {
            let manifest = current.manifest.clone();
            async move {
                match link.clone().commit(manifest.clone(), true).await {
                    Err(lost) if lost.reason.is_none() => link.commit(manifest, true).await,
                    reply => reply,
                }
            }
        });
        if !round.reach(needed.saturating_sub(done)).await {
            let Tally { successes, failures } = round.end();
            return Err(Error::TooFewNodes { needed, have: done + successes.len(), failures });
        }
        round
            .linger(
                wanted.max(self.quorums.majority()).saturating_sub(done),
                self.config.write_patience,
            )
            .await;
        // A process that exits next would cut the other calls short.
        round.linger(stale, self.config.read_patience).await;
        Ok(Some(current.clone()))
    }

    /// The error for a survey that is unsure.
    pub fn unsure(&self, Survey { name, tally, .. }: &Survey) -> Error {
        let latest = self.quorums.latest_credible(&tally.successes);
        let needed = self.quorums.t.max(latest.map_or(0, |current| current.threshold));
        if tally.successes.len() < needed {
            return tally.too_few(needed);
        }
        let failures = tally.failures.clone();
        Error::Undecided { name: name.clone(), needed: self.quorums.n, failures }
    }

    /// The current version of an object that exists.
    pub async fn find(&self, name: &Name, depth: Depth) -> Result<Found, Error> {
        let mut survey = self.survey(name, depth).await?;
        let mut ahead = Vec::new();
        if let Verdict::Current(current) = &survey.verdict {
            ahead = survey.ahead_of(current);
        }
        if !ahead.is_empty() {
            // Had they seen a real write first, the others would know of it by now.
            let again = self.survey(name, depth).await?;
            if again.verdict != survey.verdict {
                ahead.clear();
            }
            if again.verdict != Verdict::Unsure {
                survey = again;
            }
        }
        let found = self.settle(&survey).await?.and_then(|current| {
            let (info, suspects) =
                (current.manifest.info(current.threshold)?, survey.suspects(&current, &ahead));
            Some(Found { info, manifest: current.manifest, survey, suspects })
        });
        found.ok_or_else(|| Error::NotFound(name.clone()))
    }

    /// Fails with [`Error::Changed`] if `object` is no longer the current version.
    pub async fn find_again(&self, object: &ObjectInfo, depth: Depth) -> Result<Found, Error> {
        match self.find(&object.name, depth).await {
            Ok(found) if found.info.version == object.version => Ok(found),
            Ok(_) | Err(Error::NotFound(_)) => Err(Error::Changed(object.name.clone())),
            Err(error) => Err(error),
        }
    }
}
