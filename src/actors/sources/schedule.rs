//! When to try a source next.

use std::time::{Duration, Instant};

use crate::actors::backoff;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(60);

pub(super) struct Schedule {
    ttl: Duration,
    failures: u32,
    pub next: Instant,
}

impl Schedule {
    /// A TTL of zero asks for fresh policies at every decision. No decision waits for the network,
    /// so it stands for once a second.
    pub fn new(ttl: Duration) -> Self {
        Self { ttl: if ttl.is_zero() { FIRST_RETRY } else { ttl }, failures: 0, next: Instant::now() }
    }

    pub fn note(&mut self, succeeded: bool) {
        self.failures = if succeeded { 0 } else { self.failures.saturating_add(1) };
        self.next = Instant::now() + self.wait();
    }

    pub fn is_retrying(&self) -> bool {
        self.failures > 0
    }

    fn wait(&self) -> Duration {
        let Some(doublings) = self.failures.checked_sub(1) else { return self.ttl };
        backoff::wait(FIRST_RETRY, LONGEST_RETRY.min(self.ttl), doublings)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retries_double_with_jitter_up_to_a_minute_or_the_ttl() {
        for (ttl, longest) in [(300, [1, 2, 4, 8, 16, 32, 60, 60]), (5, [1, 2, 4, 5, 5, 5, 5, 5])] {
            let mut schedule = Schedule::new(Duration::from_secs(ttl));
            for longest in longest.map(Duration::from_secs) {
                schedule.note(false);
                assert!((longest / 2..=longest).contains(&schedule.wait()));
                assert!((0..20).any(|_| schedule.wait() != schedule.wait()));
            }
            schedule.failures = u32::MAX;
            schedule.note(false);
            assert!(schedule.wait() <= LONGEST_RETRY);
            schedule.note(true);
            assert_eq!(schedule.wait(), Duration::from_secs(ttl));
        }
    }
}
