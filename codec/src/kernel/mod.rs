//! The one hot loop: a small public matrix times rows of secret bytes.
//!
//! [`lanes`] has the loop, and each instruction set supplies its arithmetic in a file of its own.
//! No kernel branches on, or indexes memory by, the bytes of a row.
//!
//! A put does not read back what it wrote, so a wrong kernel would lose data without a sign. An
//! instruction set therefore yields only an [`Unchecked`]. This file turns one into a [`Kernel`],
//! which is what the rest of the crate can use, after it has passed the [`check`] on this CPU.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod check;
#[cfg(target_arch = "x86_64")]
mod gfni;
mod lanes;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod tables;
#[cfg(test)]
mod tests;

use std::ffi::OsStr;
use std::fmt;
use std::sync::{LazyLock, OnceLock};

use crate::matrix::Matrix;
use lanes::{Product, Unchecked};

/// The environment variable that names a kernel.
const VARIABLE: &str = "STAIRCASE_KERNEL";

/// The kernels of this CPU, with what is known of each so far.
static CANDIDATES: LazyLock<Vec<Candidate>> =
    LazyLock::new(|| detect().map(Candidate::new).collect());

static BEST: LazyLock<Kernel> =
    LazyLock::new(|| choose(&CANDIDATES, std::env::var_os(VARIABLE).as_deref()));

/// An implementation of the field arithmetic that this CPU can run.
///
/// Every `Kernel` is the portable one, or has given the same bytes as that one in a check on this
/// CPU. A kernel is checked once in a process, when it is first asked for. One that fails is never
/// handed out, and is reported as a [`tracing`] warning.
#[derive(Clone, Copy)]
pub struct Kernel(Unchecked);

impl Kernel {
    /// Every kernel that this CPU has and that passes its check, fastest first. The last is the
    /// portable one.
    pub fn available() -> impl Iterator<Item = Self> {
        CANDIDATES.iter().filter_map(Candidate::checked)
    }

    /// The kernel that is used unless the caller gives another: the fastest that passes its check.
    ///
    /// If the environment variable `STAIRCASE_KERNEL` holds the [name](Self::name) of a kernel that
    /// this CPU has, in upper or lower case, faster kernels are passed over. Any other name is
    /// ignored, with a warning. The variable is read once in a process.
    pub fn best() -> Self {
        *BEST
    }

    /// `GFNI-512`, `GFNI-256`, `AVX-512`, `AVX2`, `NEON` or `portable`.
    pub fn name(self) -> &'static str {
        self.0.name
    }

    /// Sets `outputs[r]` to the sum over c of `matrix[r][c] · inputs[c]`. The matrix may have more
    /// rows and columns than that uses. All byte rows have one length.
    pub(crate) fn multiply(self, matrix: &Matrix, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        (self.0.multiply)(Product { matrix, inputs, outputs });
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// Every kernel whose instructions this CPU has, fastest first.
fn detect() -> impl Iterator<Item = Unchecked> {
    let detected = [
        #[cfg(target_arch = "x86_64")]
        gfni::detect_512(),
        #[cfg(target_arch = "x86_64")]
        gfni::detect_256(),
        #[cfg(target_arch = "x86_64")]
        avx512::detect(),
        #[cfg(target_arch = "x86_64")]
        avx2::detect(),
        #[cfg(target_arch = "aarch64")]
        neon::detect(),
        Some(portable::KERNEL),
    ];
    detected.into_iter().flatten()
}

/// A kernel, and the result of its check once that has run.
struct Candidate {
    kernel: Unchecked,
    passed: OnceLock<bool>,
}

impl Candidate {
    fn new(kernel: Unchecked) -> Self {
        Self { kernel, passed: OnceLock::new() }
    }

    /// `None` if the kernel is wrong. Only the first call runs the check, and warns.
    fn checked(&self) -> Option<Kernel> {
        let passed = *self.passed.get_or_init(|| self.passes());
        passed.then_some(Kernel(self.kernel))
    }

    fn passes(&self) -> bool {
        let name = self.kernel.name;
        // The portable kernel is what the others are compared with.
        if name == portable::KERNEL.name {
            return true;
        }
        let Err(case) = check::compare_with_portable(self.kernel) else { return true };
        tracing::warn!(
            ?case,
            "the {name} kernel gives wrong results on this CPU, so the next one is used; \
             please report this, with the CPU's model"
        );
        false
    }
}

/// The first of `candidates` that passes its check, starting from the one called `wanted`.
fn choose(candidates: &[Candidate], wanted: Option<&OsStr>) -> Kernel {
    // Whoever names a kernel wants to avoid the faster ones, so a failure does not go back to them.
    let start = match wanted {
        Some(name) if !name.is_empty() => position_of(candidates, name).unwrap_or(0),
        _ => 0,
    };
    candidates[start..].iter().find_map(Candidate::checked).unwrap_or(Kernel(portable::KERNEL))
}

/// Finds the kernel called `name`, or warns that there is none. Only kernels that the CPU has are
/// candidates, so no name can lead to an illegal instruction.
fn position_of(candidates: &[Candidate], name: &OsStr) -> Option<usize> {
    let choices: Vec<_> = candidates.iter().map(|candidate| candidate.kernel.name).collect();
    let position = choices.iter().position(|choice| name.eq_ignore_ascii_case(choice));
    if position.is_none() {
        // `Debug` escapes control characters, and bytes that are not UTF-8.
        tracing::warn!(
            "{VARIABLE} is ignored, because this CPU has no kernel called {name:?}; \
             the choices are: {}",
            choices.join(", ")
        );
    }
    position
}
