//! The progress of work that moves shares: how far it is, its rate, its time left, and whom it awaits.
//!
//! A terminal gets one line, which is redrawn. Anything else, such as a log, is told only of long waits.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use indicatif::{HumanBytes, HumanDuration, ProgressBar, ProgressDrawTarget};
use staircase_client::{AwaitedNode, Client, Progress};
use tokio::sync::watch;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::console::{list, note, style};

/// Work that is over sooner shows nothing, and nor does a wait.
pub(crate) const WORTH_SHOWING: Duration = Duration::from_secs(1);

pub(crate) const REDRAW: Duration = Duration::from_millis(200);

/// How often the dealer is asked whom it awaits.
const ASK_DEALER: Duration = Duration::from_secs(2);

/// Without a terminal, a wait is told of when it has lasted this long, and then once in a while.
const LONG_WAIT: Duration = Duration::from_secs(10);
const REMINDER: Duration = Duration::from_secs(60);

/// Who talks to the nodes, and so knows which of them are awaited.
pub(crate) enum Mover {
    ThisProcess(Client),
    Dealer(Client),
}

/// Where the data comes from, or goes to.
#[derive(PartialEq)]
pub(crate) enum Data {
    /// A line of progress would get in its way.
    OnTerminal,
    Elsewhere,
}

/// Shows the progress of one transfer, until it is dropped.
pub(crate) struct Transfer {
    /// Counts the bytes that are done. Its length is their total, once that is known.
    pub(crate) bar: ProgressBar,
    _display: AbortOnDropHandle<()>,
}

impl Transfer {
    pub(crate) fn start(mover: Mover, total: Option<u64>, data: Data) -> Self {
        let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden());
        let shown = bar.clone();
        // It is a task, since a command blocks while it writes its output.
        let task = tokio::spawn(async move {
            let (sender, awaited) = watch::channel(Vec::new());
            tokio::join!(follow_waits(mover, sender), display(shown, data, awaited));
        });
        Self { bar, _display: AbortOnDropHandle::new(task) }
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

async fn follow_waits(mover: Mover, awaited: watch::Sender<Vec<AwaitedNode>>) {
    loop {
        match &mover {
            Mover::ThisProcess(client) => {
                sleep(REDRAW).await;
                awaited.send_replace(client.awaited_nodes());
            }
            Mover::Dealer(client) => {
                sleep(ASK_DEALER).await;
                awaited.send_replace(client.nodes_awaited_by_dealer().await.unwrap_or_default());
            }
        }
    }
}

async fn display(bar: ProgressBar, data: Data, awaited: watch::Receiver<Vec<AwaitedNode>>) {
    let started = Instant::now();
    let mut progress = Progress::new(started);
    let mut long_waits = LongWaits::default();
    let mut may_draw = data == Data::Elsewhere;
    while !bar.is_finished() {
        progress.update(bar.position(), Instant::now());
        let awaited = awaited.borrow().clone();
        let line = describe(&progress, bar.position(), bar.length(), &awaited);
        bar.set_style(style(match bar.length() {
            Some(_) => "{wide_bar} {prefix}{msg}",
            None => "{spinner} {prefix}{wide_msg}",
        }));
        bar.set_message(line);
        if started.elapsed() >= WORTH_SHOWING && std::mem::take(&mut may_draw) {
            bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        if bar.is_hidden() {
            long_waits.news(&awaited).into_iter().for_each(note);
        }
        sleep(REDRAW).await;
    }
}

fn describe(progress: &Progress, done: u64, total: Option<u64>, awaited: &[AwaitedNode]) -> String {
    let mut parts = vec![match total {
        Some(total) => format!("{} of {}", HumanBytes(done), HumanBytes(total)),
        None => HumanBytes(done).to_string(),
    }];
    let long = || awaited.iter().filter(|wait| wait.waited >= WORTH_SHOWING);
    // During a wait, the rate says nothing about the time left.
    if let Some(longest) = long().map(|wait| wait.waited).max() {
        parts.push(waiting_for(long().map(|wait| wait.node).collect(), longest));
    } else if total.is_some_and(|total| done >= total) {
        // A put has read all its input well before the nodes have all their shares.
        parts.push("finishing".to_owned());
    } else if let Some(rate) = progress.bytes_per_second() {
        parts.push(format!("{}/s", HumanBytes(rate as u64)));
        let left = total.and_then(|total| progress.time_left(total));
        parts.extend(left.map(|left| format!("{} left", HumanDuration(left))));
    }
    parts.join(", ")
}

fn waiting_for(nodes: Vec<usize>, waited: Duration) -> String {
    let noun = if nodes.len() == 1 { "node" } else { "nodes" };
    format!("waiting for {noun} {} ({} s)", list(nodes), waited.as_secs())
}

/// The waits that have been told of, and how long each had lasted when it last was.
#[derive(Default)]
struct LongWaits(BTreeMap<usize, Duration>);

impl LongWaits {
    fn news(&mut self, awaited: &[AwaitedNode]) -> Vec<String> {
        let mut news = Vec::new();
        self.0.retain(|&node, &mut told| {
            let goes_on = awaited.iter().any(|wait| wait.node == node && wait.waited >= told);
            if !goes_on {
                news.push(format!("no longer waiting for node {node}"));
            }
            goes_on
        });
        for wait in awaited {
            let due = self.0.get(&wait.node).map_or(LONG_WAIT, |told| *told + REMINDER);
            if wait.waited >= due {
                self.0.insert(wait.node, wait.waited);
                news.push(waiting_for(vec![wait.node], wait.waited));
            }
        }
        news
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_line_gives_the_rate_and_the_time_left_as_far_as_they_are_known() {
        const MIB: u64 = 1 << 20;
        let start = Instant::now();
        let mut progress = Progress::new(start);
        assert_eq!(describe(&progress, 0, Some(MIB), &[]), "0 B of 1.00 MiB");
        progress.update(10 * MIB, start + Duration::from_secs(20));
        let line = |total| describe(&progress, 10 * MIB, total, &[]);
        assert_eq!(line(Some(100 * MIB)), "10.00 MiB of 100.00 MiB, 512.00 KiB/s, 3 minutes left");
        assert_eq!(line(None), "10.00 MiB, 512.00 KiB/s");
        assert_eq!(line(Some(10 * MIB)), "10.00 MiB of 10.00 MiB, finishing");
    }
}
