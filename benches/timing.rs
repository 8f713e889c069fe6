//! Times several cases in turns, so that a noisy machine disturbs them all alike.

use std::time::{Duration, Instant};

const ROUNDS: usize = 31;
const TURN: Duration = Duration::from_millis(5);
const BATCH: u32 = 50;

/// A name, and one call.
pub type Case<'a> = (String, Box<dyn Fn() + 'a>);

/// Each case's median time for a call, in nanoseconds.
pub fn medians(cases: &[Case<'_>]) -> serde_json::Map<String, serde_json::Value> {
    let turn = |call: &dyn Fn()| {
        let (started, mut calls) = (Instant::now(), 0);
        while started.elapsed() < TURN {
            (0..BATCH).for_each(|_| call());
            calls += BATCH;
        }
        started.elapsed().as_nanos() as f64 / f64::from(calls)
    };
    let mut times = vec![Vec::new(); cases.len()];
    for _ in 0..ROUNDS {
        cases.iter().zip(&mut times).for_each(|((_, call), times)| times.push(turn(call)));
    }
    let median = |mut times: Vec<f64>| {
        times.sort_by(f64::total_cmp);
        times.get(ROUNDS / 2).copied().into()
    };
    cases.iter().map(|(name, _)| name.clone()).zip(times.into_iter().map(median)).collect()
}
