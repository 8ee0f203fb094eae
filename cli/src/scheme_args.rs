//! `-k`, `-z` and `--steps`, which every command that chooses a scheme takes.

use clap::Args;
use staircase_client::{PutOptions, Scheme};

#[derive(Args, Default, PartialEq)]
pub(crate) struct SchemeArgs {
    /// Each share is 1/k of the data, and k + z shares recover it [default: 2, or the cluster's]
    #[arg(short)]
    k: Option<usize>,
    /// This many shares reveal nothing [default: 2, or the cluster's]
    #[arg(short)]
    z: Option<usize>,
    /// The read sizes to be optimal for, and the possible thresholds [default: k + z to n]
    #[arg(long, value_delimiter = ',', value_name = "D,…")]
    steps: Vec<usize>,
}

impl SchemeArgs {
    /// For a write to a cluster, which fills in what was not given.
    pub(crate) fn into_options(self) -> PutOptions {
        let mut options = PutOptions::default();
        options.k = self.k;
        options.z = self.z;
        options.steps = self.steps;
        options
    }

    /// For when there is no cluster: what was not given comes from the default scheme.
    pub(crate) fn to_scheme(&self, n: Option<usize>) -> Result<Scheme, staircase_codec::Error> {
        let default = Scheme::default();
        let n = n.unwrap_or(default.n());
        let k = self.k.unwrap_or(default.k());
        let z = self.z.unwrap_or(default.z());
        if self.steps.is_empty() {
            Scheme::new(n, k, z)
        } else {
            Scheme::with_steps(n, k, z, &self.steps)
        }
    }
}
