use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;

use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use staircase_client::{Client, ClientConfig};
use staircase_net::transport;
use staircase_proto::Identity;
use staircase_proto::v1::dealer_client::DealerClient;
use staircase_proto::v1::party_node_client::PartyNodeClient;
use tonic::transport::Channel;

/// The configs of the programs that call nodes.
const CALLERS_FILES: [&str; 3] = ["client.toml", "dealer/dealer.toml", "gateway/gateway.toml"];

/// Many tests stop nodes for good, and must not wait minutes for the error.
const SHORT_OUTAGE: &str = "outage_seconds = 1";

/// The `staircase` command, run in a temporary folder.
pub struct Staircase {
    binary: PathBuf,
    dir: tempfile::TempDir,
}

/// What a command did.
pub struct Outcome {
    /// Its exit code.
    pub code: i32,
    /// Its standard output.
    pub stdout: Vec<u8>,
    /// Its standard error.
    pub stderr: String,
}

impl Outcome {
    /// Runs a command with `input` on a pipe.
    pub fn of(mut command: Command, input: &[u8]) -> Self {
        let mut child = command.spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            // A command that fails early reads no input.
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output().unwrap()
        });
        let stderr = String::from_utf8(output.stderr).unwrap();
        Self { code: output.status.code().unwrap(), stdout: output.stdout, stderr }
    }

    /// Expects success.
    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, 0, "{}", self.stderr);
        self
    }

    /// Expects this exit code, and a message with this in it.
    #[track_caller]
    pub fn exits(self, code: i32, message: &str) -> Self {
        assert!(
            self.code == code && self.stderr.contains(message),
            "{}: {}",
            self.code,
            self.stderr
        );
        self
    }

    /// Expects success, and parses the output.
    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_slice(&self.ok().stdout).unwrap()
    }

    /// Expects success, and gives the output as text.
    #[track_caller]
    pub fn text(self) -> String {
        String::from_utf8(self.ok().stdout).unwrap()
    }
}

impl Staircase {
    /// Runs `binary`.
    pub fn new(binary: impl Into<PathBuf>) -> Self {
        Self { binary: binary.into(), dir: tempfile::tempdir().unwrap() }
    }

    /// A path in the folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Writes a file in the folder.
    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    /// Reads a file in the folder.
    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// A command with these arguments, which are split at spaces.
    pub fn command(&self, args: &str) -> Command {
        let mut command = Command::new(&self.binary);
        command.args(args.split(' ')).current_dir(self.dir.path());
        command.env("STAIRCASE_CONFIG", "cluster/client.toml").env_remove("RUST_LOG");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// Runs a command with no input.
    pub fn run(&self, args: &str) -> Outcome {
        self.pipe(args, b"")
    }

    /// Runs a command with `input` on a pipe.
    pub fn pipe(&self, args: &str, input: &[u8]) -> Outcome {
        Outcome::of(self.command(args), input)
    }
}

/// A cluster of processes. Server 0 is the dealer, server i is node i, and server 7 is the gateway.
pub struct Processes {
    servers: [Option<Child>; 8],
    host: String,
    base_port: usize,
    /// The command, set up for this cluster.
    pub cli: Staircase,
}

impl Processes {
    /// The gateway, which only [`start_server`](Self::start_server) starts.
    pub const GATEWAY: usize = 7;

    /// Writes the configs, and starts nothing.
    pub fn init(cli: Staircase) -> Self {
        Self::init_with(cli, "")
    }

    /// The same, with more flags for `init`, each followed by a space.
    pub fn init_with(cli: Staircase, flags: &str) -> Self {
        let cluster = Self::init_unchanged(cli, flags);
        for file in CALLERS_FILES {
            cluster.configure(file, SHORT_OUTAGE);
        }
        cluster
    }

    /// The same, with the configs left as `init` wrote them. Release 0.1.0 can read those, and a
    /// transfer that has lost too many nodes waits for minutes.
    pub fn init_unchanged(cli: Staircase, flags: &str) -> Self {
        // Below the ports that the system hands out by itself.
        let host = crate::own_host();
        let base_port = rand::random_range(1000..2900) * 10;
        cli.run(&format!(
            "init cluster {flags}--base-port {base_port} --dealer-host {host} --hosts {}",
            [&*host; 6].join(",")
        ))
        .ok();
        Self { servers: Default::default(), host, base_port, cli }
    }

    /// Starts a cluster with the default settings.
    pub fn start(cli: Staircase) -> Self {
        let mut cluster = Self::init(cli);
        (0..=6).for_each(|server| cluster.start_server(server));
        cluster
    }

    /// Starts a cluster whose client and dealer never take a node for slow, however busy the
    /// machine is, so that byte counts are exact.
    pub fn start_patient(cli: Staircase) -> Self {
        let mut cluster = Self::init(cli);
        for file in ["client.toml", "dealer/dealer.toml"] {
            cluster.configure(file, "read_patience_ms = 60000\nwrite_patience_ms = 60000");
        }
        (0..=6).for_each(|server| cluster.start_server(server));
        cluster
    }

    /// Sets how long transfers wait for nodes that they have lost, in place of one second. Call it
    /// once, before the dealer and the gateway start.
    pub fn set_outage_seconds(&self, seconds: u32) {
        for file in CALLERS_FILES {
            self.edit(file, SHORT_OUTAGE, &format!("outage_seconds = {seconds}"));
        }
    }

    /// Adds lines to one of the cluster's config files.
    pub fn configure(&self, file: &str, lines: &str) {
        let file = File::options().append(true).open(self.cli.path(&format!("cluster/{file}")));
        writeln!(file.unwrap(), "{lines}").unwrap();
    }

    /// Replaces text in one of the cluster's config files.
    pub fn edit(&self, file: &str, from: &str, to: &str) {
        let text = String::from_utf8(self.cli.read(&format!("cluster/{file}"))).unwrap();
        assert!(text.contains(from), "{text}");
        self.cli.write(&format!("cluster/{file}"), text.replace(from, to));
    }

    /// Gives a node a new port, in its own config and in those that name it.
    pub fn move_node(&self, node: usize) {
        let [old, new] =
            [node, 9].map(|offset| format!("{}:{}", self.host, self.base_port + offset));
        for file in ["client.toml", "dealer/dealer.toml", &format!("node-{node}/node.toml")] {
            self.edit(file, &old, &new);
        }
    }

    /// The command that runs a server.
    pub fn server_command(&self, server: usize) -> Command {
        self.cli.command(&match server {
            0 => "dealer --config cluster/dealer/dealer.toml".to_owned(),
            Self::GATEWAY => "gateway --config cluster/gateway/gateway.toml".to_owned(),
            node => format!("node --config cluster/node-{node}/node.toml"),
        })
    }

    /// Starts a server, and waits until it takes connections.
    pub fn start_server(&mut self, server: usize) {
        self.start_as(server, self.server_command(server));
    }

    /// Starts `command` in a server's place, and waits until it takes connections.
    pub fn start_as(&mut self, server: usize, mut command: Command) {
        let log = self.cli.path(&format!("server-{server}.log"));
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(&log).unwrap());
        let child = self.servers[server].insert(command.spawn().unwrap());
        let started = Instant::now();
        let ready = match server {
            0 if command.get_args().any(|arg| arg == "dev") => "gateway is at",
            0 => "dealer is serving",
            Self::GATEWAY => "gateway is serving",
            _ => "node is serving",
        };
        let serving = || fs::read_to_string(&log).unwrap().contains(ready);
        while !serving() {
            let alive = child.try_wait().unwrap().is_none() && started.elapsed() < crate::GIVE_UP;
            assert!(alive, "server {server} did not start: {}", fs::read_to_string(&log).unwrap());
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// What `s3.env` sets.
    pub fn s3_env(&self) -> BTreeMap<String, String> {
        let text = String::from_utf8(self.cli.read("cluster/gateway/s3.env")).unwrap();
        text.lines()
            .map(|line| line.split_once('=').unwrap())
            .map(|(k, v)| (k.into(), v.into()))
            .collect()
    }

    /// A server's monitoring address.
    pub fn monitor(&self, server: usize) -> String {
        format!("{}:{}", self.host, self.base_port + 1000 + server)
    }

    /// What a server has logged since it last started.
    pub fn log(&self, server: usize) -> String {
        String::from_utf8(self.cli.read(&format!("server-{server}.log"))).unwrap()
    }

    /// Whether a server was started, and has not been stopped.
    pub fn is_running(&self, server: usize) -> bool {
        self.servers[server].is_some()
    }

    /// The process id of a running server.
    pub fn pid(&self, server: usize) -> u32 {
        self.servers[server].as_ref().unwrap().id()
    }

    /// Sends a signal to a running server.
    pub fn signal(&self, server: usize, signal: Signal) {
        kill_process(Pid::from_child(self.servers[server].as_ref().unwrap()), signal).unwrap();
    }

    /// Sends a signal to a running server, and waits for it to exit.
    pub fn stop(&mut self, server: usize, signal: Signal) -> ExitStatus {
        self.signal(server, signal);
        self.servers[server].take().unwrap().wait().unwrap()
    }

    /// A new client. Call this inside a Tokio runtime.
    pub fn client(&self) -> Client {
        Client::new(ClientConfig::load(self.cli.path("cluster/client.toml")).unwrap()).unwrap()
    }

    /// A bare gRPC client of one node.
    pub fn node(&self, number: usize) -> PartyNodeClient<Channel> {
        PartyNodeClient::new(self.channel(number, Identity::Node(number)))
    }

    /// A bare gRPC client of the dealer.
    pub fn dealer_service(&self) -> DealerClient<Channel> {
        DealerClient::new(self.channel(0, Identity::Dealer))
    }

    fn channel(&self, server: usize, identity: Identity) -> Channel {
        let config = ClientConfig::load(self.cli.path("cluster/client.toml")).unwrap();
        let dealer = format!("{}:{}", self.host, self.base_port).parse().unwrap();
        let address = if server == 0 { &dealer } else { &config.nodes()[server - 1] };
        transport::channel(address, config.security(), config.cluster(), identity).unwrap()
    }

    /// A node's data folder.
    pub fn data(&self, node: usize) -> PathBuf {
        self.cli.path(&format!("cluster/node-{node}/data"))
    }
}

impl Drop for Processes {
    fn drop(&mut self) {
        for child in self.servers.iter_mut().flatten() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}
