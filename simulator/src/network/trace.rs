//! One line in the journal for each call that reaches a node, for whoever debugs a seed.

use staircase_proto::v1;

use super::Route;
use super::message::{Call, Reply};

/// `reply` is `None` if a liar only feigned to obey.
pub(super) fn call(route: &Route, call: &Call, reply: Option<&Reply>) {
    if !route.world.options.trace || call.method() == "Status" {
        return;
    }
    let answer = match reply {
        None => "feigned".to_owned(),
        Some(reply) => match reply.error() {
            Some(status) => status.message().to_owned(),
            None => answer(call, reply),
        },
    };
    let Route { world, process, node } = route;
    let method = call.method();
    let subject = subject(call).unwrap_or_default();
    let line =
        format!("    caller {} to node {node}: {method} {subject}: {answer}", process.caller);
    world.journal.trace(line);
}

fn subject(call: &Call) -> Option<String> {
    let of_manifest = |manifest: v1::Manifest| format!("{} {}", manifest.name, label(&manifest));
    Some(match call.method() {
        "Stage" | "Resume" => of_manifest(call.share_finish()?.manifest?),
        "Commit" | "Delete" => {
            let request: v1::CommitRequest = call.last_message()?;
            let kind = if request.seen_committed { " (write-back)" } else { "" };
            of_manifest(request.manifest?) + kind
        }
        "Abandon" => {
            let request: v1::AbandonRequest = call.last_message()?;
            let kind = if request.erase { "erase" } else { "promise" };
            format!("{} {} ({kind})", request.name, short(request.version?))
        }
        "Truncate" => {
            let request: v1::TruncateRequest = call.last_message()?;
            format!("{} {} to {}", request.name, short(request.version?), request.threshold)
        }
        "CatchUp" => {
            let request: v1::CatchUpRequest = call.last_message()?;
            let kind = if request.joining_id == 0 { "" } else { ", and join" };
            format!("to floor {}{kind}", request.counter_floor)
        }
        // Each of these begins with the name.
        "Stat" | "Open" | "Read" | "Check" | "Forget" => {
            call.last_message::<v1::StatRequest>()?.name
        }
        _ => return None,
    })
}

fn answer(call: &Call, reply: &Reply) -> String {
    let states: Vec<v1::NameState> = match call.method() {
        "Stat" => reply.messages(),
        "Open" => {
            reply.messages().into_iter().filter_map(|open: v1::OpenResponse| open.state).collect()
        }
        "List" => {
            reply.messages().into_iter().flat_map(|page: v1::ListResponse| page.names).collect()
        }
        "Checkpoint" => {
            let safe: Option<v1::CheckpointResponse> = reply.messages().pop();
            return format!("{:?}", safe.unwrap_or_default().step_lengths);
        }
        _ => return "ok".to_owned(),
    };
    states.iter().map(state).collect::<Vec<_>>().join("; ")
}

fn state(state: &v1::NameState) -> String {
    let holding = |held: &v1::Holding| {
        let version = held.manifest.as_ref().map(label).unwrap_or_default();
        let share = if held.staged { "" } else { " not staged" };
        format!("{version} T={}{share}", held.threshold)
    };
    let head = state.committed.as_ref().map_or("nothing".to_owned(), holding);
    let staged: Vec<_> = state.staged.iter().map(holding).collect();
    let joining = if state.standing() == v1::Standing::Member { "" } else { ", joining" };
    format!("{} has {head}, staged {staged:?}, floor {}{joining}", state.name, state.counter_floor)
}

fn label(manifest: &v1::Manifest) -> String {
    let kind = match &manifest.content {
        Some(content) if content.linked.is_some() => " link",
        Some(_) => "",
        None => " tombstone",
    };
    short(manifest.version.unwrap_or_default()) + kind
}

/// The counter, the start of the writer's id, and the number of refreshes.
fn short(version: v1::Version) -> String {
    format!("v{}-{:02x}-{}", version.counter, version.writer >> 56, version.generation >> 32)
}
