//! Exponential back-off with jitter.

use std::time::Duration;

/// A wait in the upper half of `first`, doubled for each earlier failure up to `longest`. The jitter
/// keeps replicas that failed together from coming back together.
pub(super) fn wait(first: Duration, longest: Duration, earlier_failures: u32) -> Duration {
    let ceiling = first.saturating_mul(2_u32.saturating_pow(earlier_failures)).min(longest);
    ceiling.mul_f64(1.0 - fastrand::f64() / 2.0)
}
