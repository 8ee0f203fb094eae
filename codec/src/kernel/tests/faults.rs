//! Kernels that are wrong in one situation each. The check must catch every one.

use std::cell::{Cell, RefCell};

use super::is_passed_over;
use crate::kernel::lanes::{GROUP, MAX_TURN, MIN_TURN, Product, TILE};
use crate::kernel::portable;
use crate::matrix::Matrix;

#[derive(Debug, Clone, Copy)]
enum Fault {
    /// Wrong in rows shorter than a turn of so many bytes.
    ShortRow { turn: usize },
    /// Wrong in the second turn.
    SecondTurn { turn: usize },
    /// Wrong after the last whole turn.
    Tail { turn: usize },
    /// Wrong in rows that have no tail.
    NoTail { turn: usize },
    /// The second tile of a group repeats the start of the first.
    SecondTile { group: usize },
    /// Wrong in the third group.
    LaterGroup,
    /// Adds to the outputs, and does not overwrite them.
    Accumulates,
    /// Takes the shortcut for ones when only the first row has them.
    ShortcutOnRowAlone,
    /// Takes the shortcut for ones when only the first column has them.
    ShortcutOnColumnAlone,
    /// Takes the shortcut for ones in the second group as well.
    ShortcutInSecondGroup,
    /// Wrong if an input starts so far past a multiple of 64.
    InputAlignment(usize),
    /// Wrong if an output starts so far past a multiple of 64.
    OutputAlignment(usize),
    /// One product of two elements is wrong.
    Table { coefficient: u8, byte: u8 },
    /// Panics on rows of no bytes.
    PanicsWhenEmpty,
}

thread_local! {
    static FAULT: Cell<Option<Fault>> = const { Cell::new(None) };
}

/// The portable kernel, with this thread's fault.
fn faulty(product: Product<'_, '_>) {
    let Product { matrix, inputs, outputs } = product;
    let len = outputs[0].len();
    let before = outputs[0].to_vec();
    let fault = FAULT.get().unwrap();
    let misread = misread(fault, matrix, outputs.len(), inputs.len());
    (portable::KERNEL.multiply)(Product { matrix: &misread, inputs, outputs });

    let is_at = |row: &[u8], alignment| len > 0 && row.as_ptr().addr() % 64 == alignment;
    match fault {
        Fault::ShortRow { turn } if (1..turn).contains(&len) => outputs[0][len - 1] ^= 1,
        Fault::SecondTurn { turn } if len >= 2 * turn => outputs[0][turn] ^= 1,
        Fault::Tail { turn } if len > turn && len % turn != 0 => outputs[0][len - 1] ^= 1,
        Fault::NoTail { turn } if len > 0 && len % turn == 0 => outputs[0][len - 1] ^= 1,
        Fault::SecondTile { group } if len >= TILE + MAX_TURN && outputs.len() > group * GROUP => {
            outputs[group * GROUP].copy_within(..MIN_TURN, TILE);
        }
        Fault::LaterGroup if len > 0 && outputs.len() > 2 * GROUP => outputs[2 * GROUP][0] ^= 1,
        Fault::Accumulates => {
            outputs[0].iter_mut().zip(before).for_each(|(byte, stale)| *byte ^= stale);
        }
        Fault::InputAlignment(alignment) if inputs.iter().any(|row| is_at(row, alignment)) => {
            outputs[0][0] ^= 1;
        }
        Fault::OutputAlignment(alignment) if outputs.iter().any(|row| is_at(row, alignment)) => {
            outputs[0][0] ^= 1;
        }
        Fault::Table { coefficient, byte } => {
            for (row, output) in outputs.iter_mut().enumerate() {
                let terms = matrix.row(row).iter().zip(inputs);
                for (_, input) in terms.filter(|(cell, _)| **cell == coefficient) {
                    for (sum, &element) in output.iter_mut().zip(*input) {
                        *sum ^= u8::from(element == byte);
                    }
                }
            }
        }
        Fault::PanicsWhenEmpty if len == 0 => panic!("a deliberate fault"),
        _ => {}
    }
}

/// The matrix that a kernel with `fault` multiplies by: a shortcut takes some cells for ones.
fn misread(fault: Fault, matrix: &Matrix, rows: usize, columns: usize) -> Matrix {
    let mut cells: Vec<_> = (0..rows).map(|row| matrix.row(row)[..columns].to_vec()).collect();
    let ones_in_row = cells[0].iter().all(|&cell| cell == 1);
    let ones_in_column = cells.iter().all(|row| row[0] == 1);
    match fault {
        Fault::ShortcutOnRowAlone if ones_in_row => cells.iter_mut().for_each(|row| row[0] = 1),
        Fault::ShortcutOnColumnAlone if ones_in_column => cells[0].fill(1),
        Fault::ShortcutInSecondGroup if ones_in_row && ones_in_column && rows > GROUP => {
            cells[GROUP].fill(1);
        }
        _ => {}
    }
    Matrix::new(columns, cells.concat())
}

fn is_caught(fault: Fault) -> bool {
    FAULT.set(Some(fault));
    is_passed_over(faulty)
}

#[test]
fn a_fault_in_any_one_situation_leads_to_the_next_kernel() {
    let mut faults = vec![
        Fault::SecondTile { group: 0 },
        Fault::SecondTile { group: 1 },
        Fault::LaterGroup,
        Fault::Accumulates,
        Fault::ShortcutOnRowAlone,
        Fault::ShortcutOnColumnAlone,
        Fault::ShortcutInSecondGroup,
        Fault::PanicsWhenEmpty,
    ];
    for turn in (MIN_TURN..=MAX_TURN).filter(|&turn| MAX_TURN.is_multiple_of(turn)) {
        faults.push(Fault::ShortRow { turn });
        faults.push(Fault::SecondTurn { turn });
        faults.push(Fault::Tail { turn });
        faults.push(Fault::NoTail { turn });
    }
    faults.extend((0..64).map(Fault::InputAlignment));
    faults.extend((0..64).map(Fault::OutputAlignment));
    faults.extend((0..=255).map(|coefficient| Fault::Table { coefficient, byte: !coefficient }));
    for fault in faults {
        assert!(is_caught(fault), "{fault:?}");
    }
    // No row has this alignment, so the kernel is right, and must be taken.
    assert!(!is_caught(Fault::InputAlignment(64)));
}

#[test]
fn the_check_multiplies_every_pair_of_elements() {
    thread_local! {
        static SEEN: RefCell<Vec<[bool; 256]>> = RefCell::new(vec![[false; 256]; 256]);
    }
    fn recording(product: Product<'_, '_>) {
        SEEN.with_borrow_mut(|seen| {
            for row in 0..product.outputs.len() {
                for (&coefficient, input) in product.matrix.row(row).iter().zip(product.inputs) {
                    for &byte in *input {
                        seen[usize::from(coefficient)][usize::from(byte)] = true;
                    }
                }
            }
        });
        (portable::KERNEL.multiply)(product);
    }
    assert!(!is_passed_over(recording));
    assert!(SEEN.take().as_flattened().iter().all(|&seen| seen));
}
