//! Finds the paths through the real loop by watching it, and puts a fault in each in turn.
//!
//! A *path* is the sequence of source lines that call the vector arithmetic, from the load of a
//! turn's last input to one store. So each unrolled store of each compiled pass is a path of its
//! own. Nothing here lists them: if the loop gains a pass or a shortcut that [`sweep`] reaches and
//! the check does not, the test fails.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::panic::Location;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::{Ones, is_passed_over, random_matrix, run};
use crate::kernel::lanes::{self, GROUP, Lanes, MAX_TURN, Product, TILE, Unchecked};
use crate::kernel::portable::Portable;
use crate::matrix::Matrix;

/// A hash of the lines.
type Path = u64;

#[derive(Default)]
struct Trace {
    path: Path,
    /// Whether the last call was a load. Only the first of a run of loads starts a path.
    loading: bool,
    seen: BTreeSet<Path>,
    /// The path whose store is wrong.
    faulty: Option<Path>,
}

thread_local! {
    static TRACE: RefCell<Trace> = RefCell::default();
}

#[derive(PartialEq)]
enum Call {
    Load,
    Other,
}

/// Adds the calling line of the loop to the current path.
#[track_caller]
fn trace(call: Call) {
    let line = u64::from(Location::caller().line());
    TRACE.with_borrow_mut(|trace| {
        if call == Call::Load && !trace.loading {
            trace.path = 0;
        }
        trace.loading = call == Call::Load;
        trace.path = trace.path.wrapping_mul(1_000_003).wrapping_add(line);
    });
}

/// The portable arithmetic, traced.
#[derive(Clone, Copy)]
struct Traced;

impl Lanes for Traced {
    const WIDTH: usize = Portable::WIDTH;
    type Vector = <Portable as Lanes>::Vector;
    type Input = <Portable as Lanes>::Input;
    type Factor = <Portable as Lanes>::Factor;

    fn factor(coefficient: u8) -> Self::Factor {
        Portable::factor(coefficient)
    }

    #[track_caller]
    #[inline(never)]
    fn load(self, bytes: &[u8]) -> Self::Vector {
        trace(Call::Load);
        Portable.load(bytes)
    }

    #[track_caller]
    #[inline(never)]
    fn prepare(self, vector: Self::Vector) -> Self::Input {
        trace(Call::Other);
        Portable.prepare(vector)
    }

    #[track_caller]
    #[inline(never)]
    fn product(self, factor: &Self::Factor, input: Self::Input) -> Self::Vector {
        trace(Call::Other);
        Portable.product(factor, input)
    }

    #[track_caller]
    #[inline(never)]
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        trace(Call::Other);
        Portable.add(a, b)
    }

    #[track_caller]
    #[inline(never)]
    fn store(self, vector: Self::Vector, bytes: &mut [u8]) {
        trace(Call::Other);
        Portable.store(vector, bytes);
        TRACE.with_borrow_mut(|trace| {
            trace.seen.insert(trace.path);
            if trace.faulty == Some(trace.path) {
                bytes[Self::WIDTH - 1] ^= 1;
            }
        });
    }
}

/// The paths that `multiply` takes over far more shapes and matrices than the check can afford.
fn sweep(multiply: fn(Product<'_, '_>)) -> BTreeSet<Path> {
    TRACE.take();
    let kernel = Unchecked { name: "traced", multiply };
    let mut rng = StdRng::seed_from_u64(1);
    let row = vec![0; 3 * TILE + 1];
    for outputs in 1..=3 * GROUP {
        for inputs in 1..=10 {
            let random = Ones::ALL.map(|ones| random_matrix(&mut rng, outputs, inputs, ones));
            let uniform = [0, 1].map(|cell| Matrix::new(inputs, vec![cell; outputs * inputs]));
            for matrix in random.into_iter().chain(uniform) {
                // Long rows are slow, so only the small shapes get them.
                let longest = if outputs * inputs <= GROUP { row.len() } else { 2 * MAX_TURN };
                for len in [1, MAX_TURN - 1, longest] {
                    run(kernel, &matrix, &vec![&row[..len]; inputs], outputs, 0);
                }
            }
        }
    }
    TRACE.take().seen
}

#[test]
fn a_fault_in_any_one_path_of_the_loop_leads_to_the_next_kernel() {
    // NEON's unrolling. It is the one that differs between small groups and large ones.
    let multiply: fn(Product<'_, '_>) = |product| lanes::multiply::<_, 4, 2>(Traced, product);
    let paths = sweep(multiply);
    // Each store of each pass, with and without the shortcut, after a lone input and after several.
    let stores = (1 + 2 + 3 + 4) * 4 + (5 + 6) * 2;
    assert!(paths.len() >= stores * 2 * 2, "only {} paths were told apart", paths.len());

    assert!(!is_passed_over(multiply));
    for path in paths {
        TRACE.set(Trace { faulty: Some(path), ..Trace::default() });
        assert!(is_passed_over(multiply), "the loop has a path for which check.rs has no case");
    }
}
