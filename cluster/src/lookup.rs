//! Asking the nodes what they hold of a name, until their answers prove something.

use std::sync::Arc;
use std::time::Duration;

use staircase_proto::v1::Standing;
use staircase_proto::{Name, NodeNumber, v1};

use crate::quorum::{Attempt, standings};
use crate::{
    Answer, Cluster, Current, Error, Link, Manifest, NodeFailure, ObjectInfo, Round, Tally, Verdict,
};

/// Nodes answer at different instants, so while many writers race their answers may not add up.
/// Asking again is how that passes.
const ATTEMPTS: u32 = 12;
const RETRY_PAUSE: Duration = Duration::from_millis(2);

/// How many answers to wait for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// Every node that keeps up with a read, and at least as many as decide the question.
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
    pub unheard: Vec<NodeNumber>,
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
        let Tally { successes, failures } = &self.tally;
        let all_accounted_for = successes.len() + failures.len() == n;
        let all_agree = successes.iter().all(|(_, answer)| answer.head() == self.version());
        all_accounted_for && all_agree && self.verdict != Verdict::Unsure
    }
}

impl Found {
    /// `None` for a tombstone.
    pub fn new(survey: &Survey, current: &Current) -> Option<Self> {
        Some(Self {
            info: current.info()?,
            manifest: current.manifest.clone(),
            survey: survey.clone(),
            suspects: Vec::new(),
        })
    }

    /// A version that this process has just staged on `nodes`. `None` for a tombstone.
    pub(crate) fn staged(
        manifest: &Manifest,
        threshold: usize,
        nodes: &[NodeNumber],
    ) -> Option<Self> {
        // A read hopes for a share from each node that was not heard, and so from these.
        let survey = Survey {
            name: manifest.name().clone(),
            tally: Tally::default(),
            unheard: nodes.to_vec(),
            verdict: Verdict::Unsure,
        };
        Self::new(&survey, &Current { manifest: manifest.clone(), threshold })
    }

    /// The nodes that said that they have their share.
    pub fn holders(&self) -> Vec<NodeNumber> {
        self.survey.tally.nodes_where(|answer| answer.share(&self.manifest).is_some())
    }

    /// The object's threshold, or the higher one that a node says its share has.
    pub fn threshold_on(&self, node: NodeNumber) -> usize {
        let held = self.survey.tally.reply(node).and_then(|answer| answer.holding(&self.manifest));
        self.info.threshold.max(held.map_or(0, |held| held.threshold))
    }
}

impl Cluster {
    /// Asks the nodes about `name`, again if need be. The verdict may still be unsure.
    pub async fn survey(&self, name: &Name, depth: Depth) -> Result<Survey, Error> {
        let mut survey = self.ask_all(name, depth, Attempt::Early).await?;
        for number in 2..=ATTEMPTS {
            let too_few_are_up = survey.tally.successes.len() < self.quorums.t;
            if survey.verdict != Verdict::Unsure || too_few_are_up {
                break;
            }
            tokio::time::sleep(RETRY_PAUSE * (number - 2)).await;
            // A writer has no need to outvote a claim: it can choose a counter above it.
            let is_last = number == ATTEMPTS && depth != Depth::Quorum;
            let attempt = if is_last { Attempt::Last } else { Attempt::Early };
            survey = self.ask_all(name, depth, attempt).await?;
        }
        Ok(survey)
    }

    /// Asks every node once.
    async fn ask_all(&self, name: &Name, depth: Depth, attempt: Attempt) -> Result<Survey, Error> {
        let Self { quorums, config, .. } = self;
        let mut round = Round::start(&self.links, |link| ask(link, name.clone(), depth));
        if depth == Depth::Quorum && !round.reach(quorums.write).await {
            // The write has failed. The other answers only make the error's count right.
            round.linger(quorums.n, config.read_patience).await;
            return Err(round.end().too_few(quorums.write));
        }

        // Fewer answers might all be from nodes that the last write missed.
        round.reach(quorums.meeting_every_write()).await;
        let decide = |round: &Round<Answer>| quorums.decide(&round.tally.successes, attempt);
        while decide(&round) == Verdict::Unsure {
            // Beyond t answers, asking again beats waiting for a node that may be frozen.
            let answers = &round.tally.successes;
            let worth_waiting = attempt == Attempt::Last
                || answers.len() < quorums.t
                || !quorums.remember_every_write(standings(answers));
            if !worth_waiting || !round.advance().await {
                break;
            }
        }
        // Two readers who each hear only a minority could disagree, so that takes longer to accept.
        round.linger(quorums.majority(), config.write_patience).await;

        let answers = &round.tally.successes;
        let all_agree = answers.windows(2).all(|two| two[0].1.head() == two[1].1.head());
        let has_counter = || quorums.next_counter(answers, self.host.now()).is_ok();
        // A version is written back only once enough of its shares have been seen.
        let too_few_shares = match decide(&round) {
            Verdict::Current(current) => {
                !all_agree && !quorums.may_replace_earlier(answers, &current)
            }
            Verdict::Absent | Verdict::Unsure => false,
        };
        match depth {
            _ if too_few_shares => round.linger(quorums.n, config.write_patience).await,
            Depth::Thorough => round.linger_for_answers(quorums.write, config.write_patience).await,
            Depth::Quorum if !has_counter() => round.linger(quorums.n, config.write_patience).await,
            Depth::Quorum if all_agree => {}
            _ => round.linger_for_answers(quorums.write, config.read_patience).await,
        }
        let verdict = decide(&round);
        let unheard = round.pending().collect();
        Ok(Survey { name: name.clone(), tally: round.end(), unheard, verdict })
    }

    /// The error for a survey that is unsure.
    pub fn unsure(&self, Survey { name, tally, .. }: &Survey) -> Error {
        let latest = self.quorums.latest_credible(&tally.successes);
        let needed = self.quorums.t.max(latest.map_or(0, |current| current.threshold));
        if tally.successes.len() < needed {
            return tally.too_few(needed);
        }
        if let Err(error) = self.require_memory(tally, |answer| answer.standing) {
            return error;
        }
        let mut failures = tally.failures.clone();
        let joining = tally.nodes_where(Answer::is_joining);
        failures.extend(joining.into_iter().map(|node| NodeFailure::new(node, "is joining")));
        Error::Undecided { name: name.clone(), needed: self.quorums.n, failures }
    }

    /// Fails if so many of the nodes that answered are joining that a write could be hidden.
    pub(crate) fn require_memory<T>(
        &self,
        tally: &Tally<T>,
        standing: impl Fn(&T) -> Standing,
    ) -> Result<(), Error> {
        let standings = tally.successes.iter().map(|(_, reply)| standing(reply));
        if self.quorums.remember_every_write(standings) {
            return Ok(());
        }
        let joining = tally.nodes_where(|reply| standing(reply) != Standing::Member);
        let nodes = joining.into_iter().map(NodeNumber::get).collect();
        Err(Error::Joining { nodes, failures: tally.failures.clone() })
    }
}

/// Asks one node, and checks its answer.
async fn ask(link: Arc<Link>, name: Name, depth: Depth) -> Result<Answer, NodeFailure> {
    let request = v1::StatRequest { name: name.as_str().to_owned() };
    let reply = if depth == Depth::Open {
        link.probe(link.node().open(request)).await?
    } else {
        let state = link.probe(link.node().stat(request)).await?;
        v1::OpenResponse { state: Some(state), first_step: None }
    };
    let answer = reply.state.and_then(|state| Answer::new(&name, state));
    let answer = answer.ok_or_else(|| link.malformed())?;
    Ok(Answer { first_step: reply.first_step, ..answer })
}
