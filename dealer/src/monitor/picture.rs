//! The staircase: for each read size, every share as a column, and the prefix that is downloaded.

use bytesize::ByteSize;
use maud::{Markup, html};
use staircase_client::{ClusterStatus, ReadTotals, Scheme};

/// More steps than this are sampled, from the first to the last.
const MOST_SHOWN: usize = 4;

/// The size of one drawing. A whole share is as high as it is.
const WIDTH: f64 = 300.0;
const HEIGHT: f64 = 120.0;

/// Sums one of the nodes' totals. They can say anything, so it saturates.
fn sum(status: &ClusterStatus, d: Option<usize>, field: fn(&ReadTotals) -> u64) -> u64 {
    let all = status.nodes.iter().flatten().flat_map(|node| &node.reads);
    all.filter(|totals| d.is_none_or(|d| d == totals.d)).map(field).fold(0, u64::saturating_add)
}

pub(super) fn render(scheme: &Scheme, status: &ClusterStatus) -> Markup {
    let all = scheme.steps();
    let count = all.len().min(MOST_SHOWN);
    let pick = |i: usize| all[i * (all.len() - 1) / (count - 1).max(1)];
    let shown: Vec<usize> = (0..count).map(pick).collect();
    // Each of d nodes sends 1/(d − z) of the object's size.
    let cost = |d: usize| d as f64 / (d - scheme.z()) as f64;
    let sent = sum(status, None, |totals| totals.bytes);
    let classic = sum(status, None, |totals| totals.classic_bytes);
    let saved = classic.saturating_sub(sent);
    html! {
        div.cards {
            @for (step, &d) in shown.iter().enumerate() {
                figure {
                    (drawing(scheme, &shown[..=step]))
                    figcaption {
                        b { "From " (d) " nodes: " (format!("{:.2}", cost(d))) " × the size" }
                        p.dim {
                            @if d == scheme.threshold() { "as much as a classic code" } @else {
                                (format!("{:.0}%", 100.0 * (1.0 - cost(d) / cost(scheme.threshold()))))
                                " less than a classic code"
                            }
                            br;
                            "Reads: " (sum(status, Some(d), |t| t.reads).div_ceil(d as u64)) ", with "
                            (ByteSize(sum(status, Some(d), |t| t.bytes))) " sent"
                        }
                    }
                }
            }
        }
        p #saved {
            b { (ByteSize(saved)) " saved" } ": since they started, the nodes that are up have sent "
            (ByteSize(sent)) "; a classic code would send " (ByteSize(classic)) "."
        }
    }
}

/// A read that needs `steps`, and so is from as many nodes as the last of them.
fn drawing(scheme: &Scheme, steps: &[usize]) -> Markup {
    let d = steps[steps.len() - 1];
    let pitch = WIDTH / scheme.n() as f64;
    let height = |d: usize| HEIGHT * scheme.k() as f64 / (d - scheme.z()) as f64;
    let bar = |class: &str, column: usize, height: f64| {
        let [x, y, width, height] = [pitch * column as f64, HEIGHT - height, pitch * 0.85, height]
            .map(|v| format!("{v:.1}"));
        html! { rect class=(class) x=(x) y=(y) width=(width) height=(height) {} }
    };
    html! {
        svg viewBox={ "0 0 " (WIDTH) " " (HEIGHT) } role="img" aria-label={ "The part of each share that a read from " (d) " nodes downloads" } {
            @for column in 0..scheme.n() {
                (bar("unread", column, HEIGHT))
                @for (step, &size) in steps.iter().enumerate().rev().filter(|_| column < d) {
                    (bar(&format!("step{step}"), column, height(size)))
                }
            }
        }
    }
}
