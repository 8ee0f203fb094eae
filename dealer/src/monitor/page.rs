//! The status page. `maud` escapes every value, and none of them is an object's name.

use std::time::Duration;

use bytesize::ByteSize;
use maud::{DOCTYPE, Markup, PreEscaped, html};
use staircase_client::{ClientConfig, ClusterStatus, Concern, NodeStatus, Severity};

use super::activity::{EndedRepair, Repairs};
use super::census::View;
use super::picture;

pub(super) fn render(config: &ClientConfig, view: &View, repairs: &Repairs) -> Markup {
    let status = &view.status;
    let scheme = config.scheme();
    let concerns = status.concerns();
    let verdict = status.headline();
    let up = status.nodes.iter().flatten().count();
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="refresh" content="5";
                title { "Staircase: " (verdict) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                header {
                    h1 { "Staircase " span #verdict .(tone(&concerns)) { (verdict) } }
                    p.dim {
                        "Cluster " (config.cluster()) ": " (up) " of " (scheme.n()) " nodes up. Any "
                        (scheme.z()) " learn nothing, and any " (scheme.threshold()) " recover the data."
                    }
                }
                @if !concerns.is_empty() {
                    section #concerns { h2 { "What to do" } (concern_list(&concerns)) }
                }
                div.cards {
                    (survival("Reads", status.reads_survive))
                    (writes(status))
                    (objects(view))
                    (repair(repairs, status.objects))
                }
                section { h2 { "Nodes" } (nodes(config, status, &concerns)) }
                section { h2 { "What a read costs" } (picture::render(scheme, status)) }
            }
        }
    }
}

/// The CSS class that colours the worst of `concerns`.
fn tone<'a>(concerns: impl IntoIterator<Item = &'a Concern>) -> &'static str {
    match concerns.into_iter().map(Concern::severity).max() {
        None | Some(Severity::Notice) => "good",
        Some(Severity::Warning) => "warn",
        Some(_) => "bad",
    }
}

fn concern_list(concerns: &[Concern]) -> Markup {
    html! {
        @for concern in concerns {
            p {
                b.(tone([concern])) { (concern.severity().name()) ": " } (concern.problem())
                span.dim { ". Next: " (with_code(concern.next_step())) "." }
            }
        }
    }
}

/// Shows what `text` has between backquotes as code.
fn with_code(text: &str) -> Markup {
    html! {
        @for (place, part) in text.split('`').enumerate() {
            @if place % 2 == 1 { code { (part) } } @else { (part) }
        }
    }
}

fn writes(status: &ClusterStatus) -> Markup {
    match (status.writes_survive, status.writes_survive_without_joining) {
        (Some(_), None) => {
            card("Writes", "warn", "at risk", html! { "they depend on nodes that are joining" })
        }
        (_, spare) => survival("Writes", spare),
    }
}

fn card(title: &str, tone: &str, figure: impl maud::Render, note: Markup) -> Markup {
    html! { section id=(title.to_lowercase()) { h2 { (title) } p.figure.(tone) { (figure) } p.dim { (note) } } }
}

fn survival(what: &str, spare: Option<usize>) -> Markup {
    match spare {
        None => card(what, "bad", "failing", html! { "too few nodes or shares are left" }),
        Some(0) => card(what, "warn", "survive 0", html! { "more node failures" }),
        Some(1) => card(what, "good", "survive 1", html! { "more node failure" }),
        Some(more) => card(what, "good", format!("survive {more}"), html! { "more node failures" }),
    }
}

fn objects(View { status, age }: &View) -> Markup {
    let Some(age) = age else {
        return card(
            "Objects",
            "dim",
            "not counted",
            html! { "one with a raised threshold or a lost share survives less" },
        );
    };
    let tone = if status.degraded == 0 { "plain" } else { "warn" };
    let note = html! { (status.degraded) " in need of repair; counted " (ago(*age)) };
    card("Objects", tone, status.objects, note)
}

fn repair(repairs: &Repairs, objects: u64) -> Markup {
    if let Some(now) = repairs.running.values().next() {
        let note = html! {
            progress value=(now.checked) max=(objects.max(now.checked + 1)) {}
            (now.checked) " checked, " (now.repaired) " repaired"
        };
        return card("Repair", "plain", "running", note);
    }
    let Some(EndedRepair { progress: last, ended, complete }) = &repairs.last else {
        return card("Repair", "plain", "idle", html! { "none since this dealer started" });
    };
    let note = html! {
        @if *complete { "ended " } @else { "stopped early " } (ago(ended.elapsed())) ": "
        (last.checked) " checked, " (last.repaired) " repaired, " (last.left) " left damaged"
    };
    card("Repair", if last.left == 0 { "plain" } else { "bad" }, "idle", note)
}

fn ago(time: Duration) -> String {
    match time.as_secs() {
        0..2 => "just now".to_owned(),
        seconds @ ..120 => format!("{seconds} s ago"),
        seconds => format!("{} min ago", seconds / 60),
    }
}

fn nodes(config: &ClientConfig, status: &ClusterStatus, concerns: &[Concern]) -> Markup {
    let tone_of = |node| tone(concerns.iter().filter(|concern| concern.node() == Some(node)));
    html! {
        table #nodes {
            tr {
                @for title in ["Node", "Address", "State", "Version"] { th { (title) } }
                @for title in ["Latency", "Objects", "Shares", "Free"] { th.number { (title) } }
                th { "Fill" }
            }
            @for ((number, address), node) in (1..).zip(config.nodes()).zip(&status.nodes) {
                tr {
                    td { (number) }
                    td { (address) }
                    @match node {
                        Ok(node) => (node_cells(node, tone_of(number))),
                        Err(failure) => { td.bad { "down" } td.dim colspan="6" { (failure.cause()) } }
                    }
                }
            }
        }
    }
}

fn node_cells(node: &NodeStatus, tone: &str) -> Markup {
    let fill = node.bytes as f64 / (node.bytes as f64 + node.free_bytes as f64).max(1.0);
    html! {
        @if node.read_only { td.bad { "refuses writes" } }
        @else if node.joining { td.(tone) { "joining" } }
        @else if node.stalling { td.(tone) { "stalling" } }
        @else if node.damaged > 0 { td.(tone) { (node.damaged) " damaged" } }
        @else { td.(tone) { "up" } }
        td { (node.release) }
        td.number { (format!("{:.1} ms", node.latency.as_secs_f64() * 1e3)) }
        td.number { (node.objects) }
        td.number { (ByteSize(node.bytes)) }
        td.number { (ByteSize(node.free_bytes)) }
        td { progress value=(format!("{fill:.4}")) {} (format!(" {:.1}%", fill * 100.0)) }
    }
}
