//! How long to wait after a failed attempt.

use std::time::Duration;

use super::target::{Blame, Failure};
use crate::actors::backoff;

const FIRST_WAIT: Duration = Duration::from_millis(200);
const LONGEST_WAIT: Duration = Duration::from_secs(10);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(60);
/// After this many failures that the message itself may have caused, it moves to the back of the queue.
const MAX_AMBIGUOUS_FAILURES: u32 = 7;

/// The failures since the last success.
#[derive(Default)]
pub(super) struct Retry {
    failures: u32,
    ambiguous_failures: u32,
    pub wait: Duration,
}

impl Retry {
    pub fn note(&mut self, failure: &Failure) {
        let asked = failure.retry_after.unwrap_or_default().min(LONGEST_RETRY_AFTER);
        self.wait = backoff::wait(FIRST_WAIT, LONGEST_WAIT, self.failures).max(asked);
        self.failures = self.failures.saturating_add(1);
        self.ambiguous_failures =
            self.ambiguous_failures.saturating_add(u32::from(failure.blame == Blame::Either));
    }

    /// Whether the message should go to the back of the queue.
    pub fn should_give_way(&self) -> bool {
        self.ambiguous_failures >= MAX_AMBIGUOUS_FAILURES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failure(blame: Blame, retry_after: Option<u64>) -> Failure {
        Failure { blame, reason: String::new(), retry_after: retry_after.map(Duration::from_secs) }
    }

    #[test]
    fn waits_double_up_to_a_limit_and_an_outage_keeps_the_order() {
        let mut retry = Retry::default();
        for ceiling in [200, 400, 800, 1_600, 3_200, 6_400].into_iter().chain([10_000; 100]) {
            retry.note(&failure(Blame::Endpoint, None));
            assert!((ceiling / 2..=ceiling).contains(&retry.wait.as_millis()), "{:?}", retry.wait);
        }
        assert!(!retry.should_give_way());
    }

    #[test]
    fn retry_after_is_obeyed_within_reason() {
        for (asked, waited) in [(3, 3), (u64::MAX, 60)] {
            let mut retry = Retry::default();
            retry.note(&failure(Blame::Endpoint, Some(asked)));
            assert_eq!(retry.wait, Duration::from_secs(waited));
        }
    }
}
