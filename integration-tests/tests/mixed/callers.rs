//! The ways in which a user reaches a cluster: either release's command, and an S3 client.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use staircase_integration_tests::{Outcome, Processes};

use crate::release::Release;

/// Every name is in this bucket, so that the gateway sees it too.
pub(crate) const BUCKET: &str = "bucket";

/// The command's exit code for a name that has no object.
const NO_SUCH_NAME: i32 = 3;

/// The way that a write takes. Only the gateway's reads differ: the command reads from the nodes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Route {
    /// This release's command, straight to the nodes.
    Direct(Release),
    /// This release's command, through the dealer.
    Dealer(Release),
    /// curl, through the gateway.
    Gateway,
}

impl Route {
    pub(crate) const WRITERS: [Self; 5] = [
        Self::Direct(Release::Old),
        Self::Direct(Release::Current),
        Self::Dealer(Release::Old),
        Self::Dealer(Release::Current),
        Self::Gateway,
    ];
    pub(crate) const READERS: [Self; 3] =
        [Self::Direct(Release::Old), Self::Direct(Release::Current), Self::Gateway];
}

/// What a failed program printed.
pub(crate) type Failure = String;

/// Holds no server, so threads may use it while the servers are replaced.
#[derive(Clone)]
pub(crate) struct Callers {
    folder: PathBuf,
    s3_env: BTreeMap<String, String>,
}

impl Callers {
    pub(crate) fn new(processes: &Processes) -> Self {
        Self { folder: processes.cli.path(""), s3_env: processes.s3_env() }
    }

    /// Runs a release's command. The arguments are split at spaces.
    pub(crate) fn run(&self, release: Release, args: &str) -> Outcome {
        self.pipe(release, args, b"")
    }

    pub(crate) fn put(&self, route: Route, name: &str, content: &[u8]) -> Result<(), Failure> {
        let outcome = match route {
            Route::Direct(release) => self.pipe(release, &format!("put {name} --direct"), content),
            Route::Dealer(release) => self.pipe(release, &format!("put {name}"), content),
            Route::Gateway => self.curl("PUT", name, Some(content)),
        };
        output_of(outcome).map(drop)
    }

    pub(crate) fn delete(&self, route: Route, name: &str) -> Result<(), Failure> {
        let outcome = match route {
            Route::Direct(release) => self.run(release, &format!("rm {name} --direct")),
            Route::Dealer(release) => self.run(release, &format!("rm {name}")),
            Route::Gateway => self.curl("DELETE", name, None),
        };
        output_of(outcome).map(drop)
    }

    /// Gives `None` if the cluster says that the name has no object.
    pub(crate) fn get(&self, route: Route, name: &str) -> Result<Option<Vec<u8>>, Failure> {
        let outcome = match route {
            Route::Direct(release) | Route::Dealer(release) => {
                self.run(release, &format!("get {name}"))
            }
            Route::Gateway => self.curl("GET", name, None),
        };
        let is_absent = match route {
            Route::Direct(_) | Route::Dealer(_) => outcome.code == NO_SUCH_NAME,
            Route::Gateway => outcome.stderr.contains("returned error: 404"),
        };
        if is_absent { Ok(None) } else { output_of(outcome).map(Some) }
    }

    /// Expects both commands and the gateway to read this content, or with `None` to find nothing.
    #[track_caller]
    pub(crate) fn assert_all_read(&self, name: &str, content: Option<&[u8]>) {
        for reader in Route::READERS {
            let read = self.get(reader, name).unwrap();
            assert!(read.as_deref() == content, "{reader:?} read {name} wrong");
        }
    }

    fn pipe(&self, release: Release, args: &str, input: &[u8]) -> Outcome {
        let mut command = Command::new(release.binary());
        command.args(args.split(' '));
        command.env("STAIRCASE_CONFIG", "cluster/client.toml").env_remove("RUST_LOG");
        self.outcome_of(command, input)
    }

    fn curl(&self, method: &str, name: &str, body: Option<&[u8]>) -> Outcome {
        let endpoint = &self.s3_env["AWS_ENDPOINT_URL"];
        let key_id = &self.s3_env["AWS_ACCESS_KEY_ID"];
        let secret = &self.s3_env["AWS_SECRET_ACCESS_KEY"];
        let mut curl = Command::new("curl");
        curl.args(["--disable", "--silent", "--show-error", "--fail", "--noproxy", "*"]);
        curl.args(["--aws-sigv4", "aws:amz:staircase:s3", "--user", &format!("{key_id}:{secret}")]);
        curl.args(["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]);
        curl.args(["--request", method, &format!("{endpoint}/{name}")]);
        if body.is_some() {
            curl.args(["--header", "content-type: application/octet-stream"]);
            curl.args(["--data-binary", "@-"]);
        }
        self.outcome_of(curl, body.unwrap_or_default())
    }

    fn outcome_of(&self, mut command: Command, input: &[u8]) -> Outcome {
        command.current_dir(&self.folder);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        Outcome::of(command, input)
    }
}

fn output_of(outcome: Outcome) -> Result<Vec<u8>, Failure> {
    if outcome.code == 0 { Ok(outcome.stdout) } else { Err(outcome.stderr) }
}
