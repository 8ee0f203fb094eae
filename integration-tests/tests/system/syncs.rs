//! A node's system calls, traced: nothing is acknowledged before its syncs, and they come in a safe
//! order. Every sync is delayed, so that one which merely races the reply would be seen to lose.

use std::ops::Range;
use std::process::Command;
use std::time::UNIX_EPOCH;

use rustix::process::{Pid, Signal, kill_process};
use staircase_integration_tests::{Dealt, Processes, random_bytes};

use staircase_proto::v1;

const NAME: &str = "traced-name";

/// One system call on a file.
#[derive(Debug)]
struct Call {
    name: String,
    path: String,
    time: Range<f64>,
    /// Whether it wrote a record of our name.
    has_name: bool,
    creates: bool,
}

impl Call {
    /// From a line such as `1.5 fsync(7</a/b>) = 0 <0.25>`.
    fn parse(line: &str) -> Option<Self> {
        let (start, rest) = line.split_once(' ')?;
        let (name, arguments) = rest.split_once('(')?;
        let by_name = name.starts_with("open") || name.starts_with("unlink");
        let path = if by_name {
            arguments.split('"').nth(1)?
        } else {
            arguments.split(['<', '>']).nth(1)?
        };
        let (start, took): (f64, f64) =
            (start.parse().ok()?, line.rsplit_once('<')?.1.strip_suffix('>')?.parse().ok()?);
        let has_name = arguments.contains(NAME);
        let creates = arguments.contains("O_CREAT");
        let call = Self {
            name: name.into(),
            path: path.into(),
            time: start..start + took,
            has_name,
            creates,
        };
        (!arguments.contains(") = -1 E")).then_some(call)
    }

    /// The file or folder that this call leaves unsynced, if the node's promises depend on it.
    fn dirties(&self) -> Option<&str> {
        let share = self.path.rfind("/shares/").map(|at| &self.path[..at + "/shares".len()]);
        match &*self.name {
            "pwrite64" if share.is_some() || self.path.ends_with("/keys") || self.has_name => {
                Some(&self.path)
            }
            "openat" | "open" if self.creates => share,
            "unlink" | "unlinkat" => share,
            _ => None,
        }
    }
}

fn now() -> f64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs_f64()
}

/// Checks the calls made between a request and its reply, and gives the kinds of file they changed.
fn check(calls: &[Call], during: &Range<f64>, record_comes_last: bool) -> Vec<String> {
    let calls: Vec<_> = calls.iter().filter(|call| during.contains(&call.time.start)).collect();
    let synced_at = |change: &Call| {
        let covers = |sync: &&&Call| {
            sync.name.ends_with("sync")
                && change.dirties() == Some(&sync.path)
                && sync.time.start >= change.time.end
        };
        calls.iter().find(covers).map_or(f64::MAX, |sync| sync.time.end)
    };
    // sled may write the same record again later, when it tidies its log.
    let record = calls.iter().find(|call| call.has_name && call.dirties().is_some()).unwrap();
    assert!(synced_at(record) < during.end, "acknowledged before its record was synced");
    let mut kinds = Vec::new();
    for change in calls.iter().filter(|call| call.dirties().is_some() && !call.has_name) {
        assert!(synced_at(change) < during.end, "acknowledged before a sync of {change:?}");
        if record_comes_last {
            assert!(synced_at(change) < record.time.start, "recorded before a sync of {change:?}");
        } else {
            assert!(synced_at(record) < change.time.start, "not yet recorded: {change:?}");
        }
        let last = change.dirties().unwrap().rsplit('/').next().unwrap();
        kinds.push(if last.contains('.') { "file" } else { last }.to_owned());
    }
    kinds.sort();
    kinds.dedup();
    kinds
}

/// Ends the traced node when dropped; ending strace would leave it running.
struct Traced(Pid);

impl Drop for Traced {
    fn drop(&mut self) {
        let _ = kill_process(self.0, Signal::KILL);
    }
}

#[tokio::test]
#[ignore = "needs strace"]
async fn nothing_is_acknowledged_before_its_syncs() {
    let mut cluster = Processes::init(crate::staircase());
    let mut strace = Command::new("strace");
    strace
        .args("-ff -ttt -T -y -s 300000 -e inject=fsync,fdatasync:delay_enter=30ms -e".split(' '));
    strace
        .arg("trace=pwrite64,fsync,fdatasync,/^(open|unlink)(at)?$")
        .arg("-o")
        .arg(cluster.cli.path("trace"));
    strace.arg(cluster.server_command(1).get_program()).args(["node", "--config"]);
    strace.arg(cluster.cli.path("cluster/node-1/node.toml"));
    cluster.start_as(1, strace);
    let child = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", cluster.pid(1)));
    let traced = Traced(Pid::from_raw(child.unwrap().trim().parse().unwrap()).unwrap());
    let mut node = cluster.node(1);

    // Each request, when it ran, whether it adds, and the kinds of file that it must change.
    let mut requests = Vec::new();
    let mut last = now();
    let mut done = |what: &'static str, adds: bool, kinds: &'static [&str]| {
        requests.push((what, std::mem::replace(&mut last, now())..last, adds, kinds));
    };
    for (counter, size) in [(1, 100), (3, 1 << 20)] {
        let dealt = Dealt::new(NAME, counter, 0, &random_bytes(1, size));
        let inline = size == 100;
        let erased: &[&str] = if inline { &["keys"] } else { &["keys", "shares"] };
        node.stage(tokio_stream::iter([dealt.shares[0].clone()])).await.unwrap();
        done("stage", true, if inline { &["keys"] } else { &["file", "keys", "shares"] });
        node.commit(dealt.commit_request(false)).await.unwrap();
        done("commit", true, &[]);
        node.truncate(v1::TruncateRequest {
            name: NAME.into(),
            version: dealt.manifest.version,
            threshold: 5,
        })
        .await
        .unwrap();
        done("truncate", false, erased);
        node.delete(dealt.tombstone().commit_request(true)).await.unwrap();
        done("delete", false, erased);
    }
    drop(traced);
    cluster.stop(1, Signal::CONT);

    let files = std::fs::read_dir(cluster.cli.path("")).unwrap().map(|entry| entry.unwrap().path());
    let traces = files.filter(|path| path.file_stem().is_some_and(|stem| stem == "trace"));
    let text: String = traces.map(|path| std::fs::read_to_string(path).unwrap()).collect();
    let mut calls: Vec<_> = text.lines().filter_map(Call::parse).collect();
    calls.sort_by(|a, b| a.time.start.total_cmp(&b.time.start));
    for (what, during, adds, kinds) in requests {
        println!("{what}");
        assert_eq!(check(&calls, &during, adds), kinds);
    }
}
