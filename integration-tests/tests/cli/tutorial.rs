//! Runs `docs/tutorial.md`: its commands go to one bash, and must print what the page shows.
//!
//! Only `console` blocks are run. In them a line that starts with `$ ` is a command, and the lines
//! below it are its output. `…` stands for any text within a line, and the width of a gap between
//! words is ignored. A command must fail if its output shows an error, and succeed otherwise.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group};
use staircase_integration_tests::own_host;

use crate::docs::{fits, read};

/// The longest that a command may take, or be repeated for.
const GIVE_UP: Duration = Duration::from_secs(60);

/// What the shell prints after each command, followed by its exit code.
const DONE: &str = "the command exited with ";

/// A command, and the output that the page shows for it.
struct Step {
    command: String,
    shown: Vec<String>,
}

/// What a command did. `lines` has its standard output and its standard error.
struct Printed {
    lines: Vec<String>,
    succeeded: bool,
}

fn steps(page: &str) -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::new();
    let mut in_console = false;
    for line in page.lines() {
        if let Some(language) = line.strip_prefix("```") {
            in_console = language == "console";
        } else if in_console {
            match line.strip_prefix("$ ") {
                Some(command) => steps.push(Step { command: command.into(), shown: Vec::new() }),
                None => steps.last_mut().unwrap().shown.push(line.into()),
            }
        }
    }
    steps
}

fn single_spaced(line: &str) -> String {
    line.split_whitespace().collect::<Vec<_>>().join(" ")
}

impl Step {
    fn agrees_with(&self, printed: &Printed) -> bool {
        let should_fail = self.shown.iter().any(|line| line.starts_with("error: "));
        let mut pairs = self.shown.iter().zip(&printed.lines);
        printed.succeeded != should_fail
            && printed.lines.len() == self.shown.len()
            && pairs.all(|(shown, line)| fits(&single_spaced(shown), &single_spaced(line)))
    }
}

/// A bash that has `staircase` on its path. It and all that it starts are one process group.
struct Shell {
    bash: Child,
    output: Receiver<String>,
}

impl Shell {
    fn start(dir: &Path) -> Self {
        let binary = env!("CARGO_BIN_EXE_staircase-under-test");
        std::os::unix::fs::symlink(binary, dir.join("staircase")).unwrap();
        let path = format!("{}:{}", dir.display(), std::env::var("PATH").unwrap());

        let mut command = Command::new("bash");
        // With no other variables, nothing can point the commands at someone's real cluster.
        command.env_clear().env("PATH", path).current_dir(dir).process_group(0);
        let mut bash = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();

        let stdout = BufReader::new(bash.stdout.take().unwrap());
        let (sender, output) = mpsc::channel();
        std::thread::spawn(move || {
            stdout.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });

        let mut shell = Self { bash, output };
        // If the test is killed, `drop` never runs, but bash sees its input end and exits.
        shell.run("set -o pipefail; trap 'kill -KILL 0' EXIT");
        shell
    }

    fn run(&mut self, command: &str) -> Printed {
        let stdin = self.bash.stdin.as_mut().unwrap();
        writeln!(stdin, "{{ {command}\n}} < /dev/null 2>&1; echo \"{DONE}$?\"").unwrap();
        let mut lines = Vec::new();
        loop {
            let Ok(line) = self.output.recv_timeout(GIVE_UP) else {
                panic!("`{command}` did not finish, after printing {lines:#?}");
            };
            match line.strip_prefix(DONE) {
                Some(code) => return Printed { lines, succeeded: code == "0" },
                None => lines.push(line),
            }
        }
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.bash), Signal::KILL);
        let _ = self.bash.wait();
    }
}

/// Where the test's cluster listens, in place of the page's 127.0.0.1:7400 and up.
struct Addresses {
    host: String,
    base_port: u16,
}

impl Addresses {
    fn new() -> Self {
        // Below the ports that the system hands out by itself.
        Self { host: own_host(), base_port: rand::random_range(1000..2900) * 10 }
    }

    /// The page's command. `init` also gets these addresses, and makes a client that never takes a
    /// node for slow, so that byte counts hold on a busy machine.
    fn adapt(&self, command: &str) -> String {
        let Some(dir) = command.strip_prefix("staircase init ") else { return command.to_owned() };
        let Self { host, base_port } = self;
        let hosts = [host.as_str(); 6].join(",");
        format!(
            "{command} --base-port {base_port} --dealer-host {host} --hosts {hosts} && \
             printf '%s_patience_ms = 60000\\n' read write >> {dir}/client.toml"
        )
    }

    /// Puts the page's addresses back into a line of output.
    fn restore(&self, line: &mut String) {
        for node in 1..=6 {
            let ours = format!("{}:{}", self.host, self.base_port + node);
            *line = line.replace(&ours, &format!("127.0.0.1:{}", 7400 + node));
        }
    }
}

#[test]
fn the_tutorial_prints_what_it_shows() {
    let steps = steps(&read("docs/tutorial.md"));
    assert!(steps.iter().any(|step| step.command.starts_with("staircase init ")));

    let dir = tempfile::tempdir().unwrap();
    let addresses = Addresses::new();
    let mut shell = Shell::start(dir.path());
    for step in &steps {
        let started = Instant::now();
        loop {
            let mut printed = shell.run(&addresses.adapt(&step.command));
            printed.lines.iter_mut().for_each(|line| addresses.restore(line));
            if step.agrees_with(&printed) {
                break;
            }
            // The page tells its reader to repeat `status` while a node is starting.
            assert!(
                step.command == "staircase status" && started.elapsed() < GIVE_UP,
                "$ {}\n\nThe page shows:\n{}\n\nIt {}, and printed:\n{}",
                step.command,
                step.shown.join("\n"),
                if printed.succeeded { "succeeded" } else { "failed" },
                printed.lines.join("\n"),
            );
            std::thread::sleep(Duration::from_millis(50));
        }
    }
    assert_eq!(shell.run("jobs -r").lines, [""; 0], "the tutorial leaves these running");
}
