//! The two builds of the command.

use std::path::{Path, PathBuf};
use std::process::Command;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Release {
    /// 0.1.0.
    Old,
    /// This source.
    Current,
}

impl Release {
    pub(crate) const BOTH: [Self; 2] = [Self::Old, Self::Current];

    pub(crate) fn other(self) -> Self {
        match self {
            Self::Old => Self::Current,
            Self::Current => Self::Old,
        }
    }

    pub(crate) fn binary(self) -> PathBuf {
        let path = match self {
            Self::Old => concat!(env!("CARGO_MANIFEST_DIR"), "/../target/release-0.1.0/staircase"),
            Self::Current => env!("CARGO_BIN_EXE_staircase-under-test"),
        };
        Path::new(path).canonicalize().unwrap_or_else(|error| {
            panic!("{path}: {error}; run .ci/build-0.1.0 first");
        })
    }

    /// Whether the binary has code from a crate, going by the names of its symbols.
    fn has_crate(self, name: &str) -> bool {
        let mut grep = Command::new("grep");
        grep.args(["--quiet", "--fixed-strings", name]).arg(self.binary());
        match grep.status().unwrap().code() {
            Some(0) => true,
            Some(1) => false,
            code => panic!("grep failed with {code:?}"),
        }
    }
}

/// If a build ever gave us the current code twice, every other test here would pass and prove
/// nothing. `--version` cannot tell, since the number changes only when a release is made.
#[test]
#[ignore = "needs .ci/build-0.1.0"]
fn the_old_binary_is_another_build() {
    for in_both in ["staircase_client", "staircase_party_node"] {
        assert!(Release::Old.has_crate(in_both));
        assert!(Release::Current.has_crate(in_both));
    }
    for added_since in ["staircase_cluster", "staircase_net"] {
        assert!(!Release::Old.has_crate(added_since));
        assert!(Release::Current.has_crate(added_since));
    }
}
