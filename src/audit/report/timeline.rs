//! A blocked task: each block, the earlier step that caused it, and the steps around both.

use std::collections::{HashSet, VecDeque};

use maud::{Markup, Render, html};

use crate::audit::text::grouped;
use crate::audit::{Fired, Kind, Outcome, Summary};
use crate::model::json::{excerpt, printable};
use crate::model::{Time, Unreported};

/// How many ordinary steps are shown before each one that matters.
const CONTEXT: usize = 4;
const MAX_BLOCKS: u64 = 20;
const MAX_ROWS: usize = 200;
const MAX_POLICIES: usize = 10;
const MAX_REASON_CHARS: usize = 600;
/// Arrows to different causes keep apart, in this many lanes.
const LANES: usize = 3;

#[derive(Clone, PartialEq, Eq, Hash)]
enum StepName {
    Recorded(u64),
    InFlight(String),
}

/// The step of this very task that a policy cites.
fn cause_of(policy: &Fired) -> Option<StepName> {
    let cause =
        policy.step.map(StepName::Recorded).or_else(|| policy.in_flight.clone().map(StepName::InFlight));
    cause.filter(|_| policy.task_id.is_none())
}

fn violations(line: &Summary) -> impl Iterator<Item = &Fired> {
    line.policies.iter().filter(|policy| policy.violated && !policy.shadow).take(MAX_POLICIES)
}

struct Objection {
    policy: String,
    reason: String,
    /// The row of the step that caused it.
    cause: Option<usize>,
}

struct Row {
    /// Steps left out before this one.
    skipped: u64,
    at: Time,
    step: Option<StepName>,
    name: String,
    kind: String,
    block: Option<(Outcome, Vec<Objection>)>,
    unreported: Option<Unreported>,
}

#[derive(Default)]
pub(super) struct Timeline {
    /// Its place on the page.
    pub order: usize,
    pub blocks: u64,
    cited: HashSet<StepName>,
    shown_blocks: u64,
    rows: Vec<Row>,
    /// The first row since the task last ended: its id may be used again.
    start: usize,
    /// The latest ordinary steps, which are shown if one that matters follows.
    recent: VecDeque<Row>,
    skipped: u64,
    /// The task's previous line is a block, and has the last row.
    has_just_blocked: bool,
}

impl Timeline {
    pub fn new(order: usize) -> Self {
        Self { order, ..Self::default() }
    }

    /// Notes, on the first reading, which steps a block will point at.
    pub fn expect_block(&mut self, line: &Summary) {
        self.blocks += 1;
        if self.blocks <= MAX_BLOCKS {
            self.cited.extend(violations(line).filter_map(cause_of));
        }
    }

    pub fn add(&mut self, line: &Summary, is_picked: bool) {
        let block = line.outcome.filter(|outcome| outcome.blocks());
        let follows_block = std::mem::take(&mut self.has_just_blocked);
        // A blocked step has its decision's row, and needs one of its own only to be pointed at.
        if line.unreported == Some(Unreported::Blocked) {
            let step = line.step_number.map(StepName::Recorded);
            if let Some(row) = self.rows.last_mut().filter(|_| follows_block) {
                row.step = step;
                return;
            } else if !step.is_some_and(|step| self.cited.contains(&step)) {
                return;
            }
            self.skipped = self.skipped.saturating_sub(1);
        }
        let step = match line.event {
            Kind::Step if !line.repeated => line.step_number.map(StepName::Recorded),
            Kind::Decision if block.is_some() || line.task_id.is_none() => None,
            Kind::Decision => match line.action_id.clone().map(StepName::InFlight) {
                Some(held) if self.cited.contains(&held) => Some(held),
                _ => return,
            },
            Kind::TaskEnd => None,
            _ => return,
        };
        if block.is_some() && (!is_picked || self.shown_blocks >= MAX_BLOCKS) {
            self.skipped += 1;
            return;
        }
        let matters = block.is_some()
            || self.rows.is_empty()
            || step.as_ref().is_some_and(|step| self.cited.contains(step));
        let name = if line.event == Kind::TaskEnd {
            "Task ended"
        } else {
            line.resource.as_deref().unwrap_or("Registration")
        };
        self.shown_blocks += u64::from(block.is_some());
        self.has_just_blocked = block.is_some();
        self.recent.push_back(Row {
            skipped: 0,
            at: line.timestamp,
            step,
            name: excerpt(name).into(),
            kind: excerpt(line.action_type.as_deref().unwrap_or_default()).into(),
            block: block.map(|outcome| (outcome, self.objections(line))),
            unreported: line.unreported,
        });
        if block.is_some() || (matters && self.rows.len() < MAX_ROWS) {
            self.recent
                .iter_mut()
                .take(1)
                .for_each(|first| first.skipped = std::mem::take(&mut self.skipped));
            self.rows.extend(self.recent.drain(..));
        } else if self.recent.len() > CONTEXT {
            self.recent.pop_front();
            self.skipped += 1;
        }
        if line.event == Kind::TaskEnd {
            self.start = self.rows.len();
        }
    }

    fn objections(&self, line: &Summary) -> Vec<Objection> {
        let objection = |policy: &str, reason: Option<&str>, cause: Option<StepName>| Objection {
            policy: excerpt(policy).into(),
            reason: reason.unwrap_or_default().chars().take(MAX_REASON_CHARS).collect(),
            cause: self
                .rows
                .iter()
                .rposition(|row| cause.is_some() && row.step == cause)
                .filter(|&row| row >= self.start),
        };
        if line.policies.is_empty() {
            return vec![objection(
                line.matched_rule.as_deref().unwrap_or_default(),
                line.reason.as_deref(),
                None,
            )];
        }
        violations(line)
            .map(|policy| objection(&policy.name, policy.reason.as_deref(), cause_of(policy)))
            .collect()
    }

    pub fn began(&self) -> Option<Time> {
        self.rows.first().map(|row| row.at)
    }

    fn row(&self, index: usize, row: &Row, is_cause: bool) -> Markup {
        let (class, tag) = match (&row.block, row.unreported) {
            (Some((outcome, _)), _) => (outcome.to_string(), outcome.title()),
            (None, Some(Unreported::Blocked)) => (Outcome::Denied.to_string(), Outcome::Denied.title()),
            (None, Some(Unreported::Abandoned)) => ("warned".into(), "Abandoned"),
            (None, None) if is_cause => ("cause".into(), "Cause"),
            (None, None) => ("ran".into(), ""),
        };
        let number = match row.step {
            Some(StepName::Recorded(number)) => number.to_string(),
            Some(StepName::InFlight(_)) => "held".into(),
            None => String::new(),
        };
        let objections = row.block.iter().flat_map(|(_, objections)| objections);
        html! {
            li id={ "t" (self.order) "-" (index) } class=(class) style={ "grid-row:" (2 * index + 2) } {
                span.number { (number) }
                time { (row.at.format("%T")) }
                div {
                    code { (printable(&row.name)) } " " span.kind { (printable(&row.kind)) }
                    @for Objection { policy, reason, cause } in objections {
                        p {
                            b { (printable(policy)) } " " (printable(reason))
                            @if let Some((cause, row)) = cause.and_then(|at| Some((at, self.rows.get(at)?))) {
                                " " a href={ "#t" (self.order) "-" (cause) } { "↑\u{a0}" (printable(&row.name)) }
                            }
                        }
                    }
                }
                span.tag { (tag) }
            }
        }
    }
}

/// Row `n` takes line `2n + 2` of a grid, under a line for the steps left out before it. An arrow
/// is a box that spans the lines between a cause and its block, so it needs no script.
impl Render for Timeline {
    fn render(&self) -> Markup {
        let mut arrows = Vec::new();
        for (index, row) in self.rows.iter().enumerate() {
            let objections = row.block.iter().flat_map(|(_, objections)| objections);
            arrows.extend(objections.filter_map(|objection| Some((objection.cause?, index))));
        }
        arrows.sort_unstable();
        arrows.dedup();
        html! {
            ol.timeline {
                @for (index, row) in self.rows.iter().chain(&self.recent).enumerate() {
                    @let skipped = if index == self.rows.len() { self.skipped } else { row.skipped };
                    @if skipped > 0 {
                        li.skipped style={ "grid-row:" (2 * index + 1) } { "⋮ " (grouped(skipped)) " more" }
                    }
                    // A line for each row, for grep and diff.
                    "\n" (self.row(index, row, arrows.iter().any(|(cause, _)| *cause == index))) "\n"
                }
                @for (lane, same_cause) in arrows.chunk_by(|a, b| a.0 == b.0).enumerate() {
                    @for (cause, block) in same_cause {
                        @let (from, to, width) = (2 * cause + 2, 2 * block + 2, 30 - 8 * (lane % LANES));
                        li.arrow aria-hidden="true" style={ "grid-row:" (from) "/" (to) ";width:" (width) "px" } {}
                    }
                }
            }
        }
    }
}
