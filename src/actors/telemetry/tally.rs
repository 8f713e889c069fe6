//! The counts that are taken on the deciding path: plain atomics, put into words only at a scrape.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use arc_swap::ArcSwap;
use prometheus_client::encoding::{EncodeMetric, MetricEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;

use crate::model::{Action, PolicyResult};

pub(super) const FRONTS: [&str; 5] = ["grpc", "http", "envoy", "mcp", "local"];

/// The upper bounds of the latency buckets, in microseconds.
const BOUNDS: [u64; 16] = [
    5, 10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 100_000, 250_000, 1_000_000, 5_000_000,
];

const MAX_POLICY_NAMES: usize = 500;
/// Stands for every policy past [`MAX_POLICY_NAMES`].
const OTHER_POLICIES: &str = "_other";

/// Each thread counts in one of these, so that cores do not fight over a cache line.
#[derive(Default)]
#[repr(align(128))]
struct Shard {
    decisions: [[AtomicU64; 3]; FRONTS.len()],
    buckets: [AtomicU64; BOUNDS.len() + 1],
    nanoseconds: AtomicU64,
    recorded: AtomicU64,
    unlabelled: AtomicU64,
}

#[derive(Default)]
pub(super) struct Tally([Shard; 16]);

fn add(count: Option<&AtomicU64>, amount: u64) {
    if let Some(count) = count {
        count.fetch_add(amount, Relaxed);
    }
}

fn place_of(front: &str) -> usize {
    FRONTS.iter().position(|known| *known == front).unwrap_or(FRONTS.len() - 1)
}

impl Tally {
    fn own_shard(&self) -> Option<&Shard> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static THREAD: usize = THREADS.fetch_add(1, Relaxed));
        self.0.get(THREAD.with(|thread| thread % self.0.len()))
    }

    pub fn count_decision(&self, front: &str, action: Action, took: Duration) {
        let Some(shard) = self.own_shard() else { return };
        let nanoseconds = took.as_nanos() as u64;
        add(shard.decisions.get(place_of(front)).and_then(|actions| actions.get(action as usize)), 1);
        add(shard.buckets.get(BOUNDS.iter().take_while(|&&bound| bound * 1_000 < nanoseconds).count()), 1);
        shard.nanoseconds.fetch_add(nanoseconds, Relaxed);
    }

    pub fn count_record(&self) {
        add(self.own_shard().map(|shard| &shard.recorded), 1);
    }

    pub fn count_unlabelled(&self) {
        add(self.own_shard().map(|shard| &shard.unlabelled), 1);
    }

    fn total(&self, count: impl Fn(&Shard) -> Option<&AtomicU64>) -> u64 {
        self.0.iter().filter_map(count).fold(0, |sum, count| sum.wrapping_add(count.load(Relaxed)))
    }

    pub fn decisions(&self, front: &str, action: Action) -> u64 {
        self.total(|shard| shard.decisions.get(place_of(front))?.get(action as usize))
    }

    pub fn recorded(&self) -> u64 {
        self.total(|shard| Some(&shard.recorded))
    }

    pub fn unlabelled(&self) -> u64 {
        self.total(|shard| Some(&shard.unlabelled))
    }

    pub fn latency(&self) -> Latency {
        let bounds = BOUNDS.iter().map(|&bound| bound as f64 / 1e6).chain([f64::INFINITY]);
        let counts = (0..).map(|place: usize| self.total(|shard| shard.buckets.get(place)));
        Latency {
            seconds: self.total(|shard| Some(&shard.nanoseconds)) as f64 / 1e9,
            buckets: bounds.zip(counts).collect(),
        }
    }
}

/// The latency histogram at one moment.
#[derive(Debug)]
pub(super) struct Latency {
    seconds: f64,
    buckets: Vec<(f64, u64)>,
}

impl EncodeMetric for Latency {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> std::fmt::Result {
        let count = self.buckets.iter().map(|(_, count)| count).sum();
        encoder.encode_histogram::<NoLabelSet>(self.seconds, count, &self.buckets, None)
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Histogram
    }
}

/// For each policy name, its enforced violations and its shadow ones.
#[derive(Default)]
pub(super) struct Violations(ArcSwap<HashMap<Arc<str>, Arc<[AtomicU64; 2]>>>);

impl Violations {
    pub fn count(&self, policy: &PolicyResult) {
        loop {
            let known = self.0.load();
            if let Some(counts) = known
                .get(&policy.name)
                .or_else(|| known.get(OTHER_POLICIES).filter(|_| known.len() > MAX_POLICY_NAMES))
            {
                return add(counts.get(usize::from(policy.shadow)), 1);
            }
            let is_full = known.len() >= MAX_POLICY_NAMES && !known.contains_key(OTHER_POLICIES);
            let mut more = HashMap::clone(&known);
            more.insert(
                if is_full { OTHER_POLICIES.into() } else { Arc::clone(&policy.name) },
                Arc::default(),
            );
            self.0.compare_and_swap(&known, Arc::new(more));
        }
    }

    /// Calls `visit` with each name, whether the count is of shadow violations, and the count.
    pub fn for_each(&self, mut visit: impl FnMut(&str, bool, u64)) {
        for (name, counts) in self.0.load().iter() {
            for (shadow, count) in
                [false, true].into_iter().zip(counts.iter().map(|count| count.load(Relaxed)))
            {
                if count > 0 {
                    visit(name, shadow, count);
                }
            }
        }
    }
}
