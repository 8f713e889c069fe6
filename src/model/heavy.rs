//! Keeps work on large inputs from holding up the other calls that share its thread.

use std::sync::OnceLock;

/// Work on less is over before a handover would be.
const HEAVY_BYTES: usize = 128 << 10;

/// Runs the work on this thread, once the thread's other calls have been handed to another.
type HandOver = fn(&mut dyn FnMut());

static HAND_OVER: OnceLock<HandOver> = OnceLock::new();

/// Only the binary calls this: a library cannot know what its user's runtime allows.
#[cfg(feature = "service")]
pub(crate) fn install(hand_over: HandOver) {
    HAND_OVER.get_or_init(|| hand_over);
}

/// Runs `work`, whose time grows with `bytes`.
#[inline]
pub(crate) fn run<T>(bytes: usize, work: impl FnOnce() -> T) -> T {
    let Some(hand_over) = HAND_OVER.get().filter(|_| bytes >= HEAVY_BYTES) else { return work() };
    let (mut work, mut outcome) = (Some(work), None);
    // The first pass returns. The loop only spares an `unwrap`.
    loop {
        hand_over(&mut || outcome = work.take().map(|work| work()));
        if let Some(outcome) = outcome.take() {
            return outcome;
        }
    }
}
