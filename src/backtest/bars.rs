//! Tracks what the log shows of each agent's last registration, to tell when a replayed bar cannot be trusted.

use std::collections::HashMap;

/// Past this many agents, the registrations so far count as lost.
const MAX_AGENTS: usize = 200_000;
const LACKING: &str = "the log may lack the agent's last registration";

struct Registration {
    /// Its line.
    seq: u64,
    /// Why it cannot be judged again.
    flaw: Option<String>,
}

#[derive(Default)]
pub(super) struct Bars {
    registrations: HashMap<String, Registration>,
    /// The last line before which others are missing, or 0.
    gap: u64,
    /// The last line at which the service started.
    start: u64,
}

impl Bars {
    pub fn note_gap(&mut self, seq: u64) {
        self.gap = seq;
    }

    pub fn note_start(&mut self, seq: u64) {
        self.start = seq;
    }

    pub fn note_registration(&mut self, agent: &str, seq: u64, flaw: Option<String>) {
        if self.registrations.len() >= MAX_AGENTS {
            self.registrations.clear();
            self.note_gap(seq);
        }
        self.registrations.insert(agent.into(), Registration { seq, flaw });
    }

    /// The service went by a registration other than the one that the log shows.
    pub fn note_superseded(&mut self, agent: &str, seq: u64) {
        self.note_registration(agent, seq, Some(LACKING.into()));
    }

    /// Why the replay may be wrong about whether `agent` is barred.
    pub fn doubt(&self, agent: &str, was_barred: bool, is_barred: bool) -> Option<String> {
        let Some(Registration { seq, flaw }) = self.registrations.get(agent) else {
            return (was_barred || self.gap > 0).then(|| LACKING.into());
        };
        let may_be_forgotten = is_barred && !was_barred && *seq < self.start;
        flaw.clone().or_else(|| (*seq < self.gap).then(|| LACKING.into())).or_else(|| {
            may_be_forgotten.then(|| "a restart may have dropped the agent's registration".into())
        })
    }
}
