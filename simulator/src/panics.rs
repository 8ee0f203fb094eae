//! Noticing a panic in any task of a run. tokio would catch it, and the run would go on.

use std::cell::RefCell;
use std::panic;
use std::sync::Once;

thread_local! {
    /// A run has one thread to itself, so this is the first panic of the current run.
    static FIRST: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Starts to watch this thread.
pub(crate) fn watch() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            FIRST.with_borrow_mut(|first| {
                first.get_or_insert_with(|| info.to_string());
            });
            usual(info);
        }));
    });
    FIRST.set(None);
}

/// The first panic since [`watch`].
pub(crate) fn first() -> Option<String> {
    FIRST.take()
}
