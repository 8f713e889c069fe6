//! What really ran, and what the policies forbid after it. It knows nothing of stores, marks or monitors.

mod current;
mod rules;
mod values;

use std::collections::BTreeSet;

use rules::{Scan, items};
use serde_json::Value;

use crate::model::Time;

/// With more steps in flight, the service may err towards a violation.
pub const MAX_EXACT: usize = 6;

pub struct Kept {
    pub step: Value,
    /// `None` while it is in flight.
    pub at: Option<Time>,
    /// The service recorded it, as blocked or abandoned.
    pub is_unreported: bool,
}

impl Kept {
    pub fn new(step: Value, at: Option<Time>) -> Self {
        Self { step, at, is_unreported: false }
    }

    pub fn unreported(mut step: Value, output: Value, at: Time) -> Self {
        step["output"] = output;
        Self { step, at: Some(at), is_unreported: true }
    }
}

/// A task from its first step to its end. A later one may have the same id.
#[derive(Default)]
pub struct Task {
    pub ran: Vec<Kept>,
    /// Admitted, and not reported. Any of them may have run.
    pub in_flight: Vec<Kept>,
    /// In flight when the task was closed. To a current policy they are attempts in `ran`.
    pub abandoned: Vec<Kept>,
    pub parent: Option<usize>,
    pub has_ended: bool,
}

pub struct Oracle {
    pub policies: Vec<Value>,
    pub now: Time,
    pub tasks: Vec<Task>,
    /// The agents whose last registration named no owner.
    pub ownerless: BTreeSet<String>,
}

/// The ways in which a condition can come out, when each rule in it may go by any of the `scans`.
/// `None` is undecided.
fn outcomes(condition: &Value, scans: &[Scan<'_>]) -> BTreeSet<Option<bool>> {
    let params = &condition["params"];
    let combine = |start: bool, both: fn(bool, bool) -> bool| {
        items(&params["conditions"]).iter().fold(BTreeSet::from([Some(start)]), |so_far, child| {
            let of_child = outcomes(child, scans);
            let pairs = so_far.iter().flat_map(|a| of_child.iter().map(move |b| a.zip(*b)));
            pairs.map(|pair| pair.map(|(a, b)| both(a, b))).collect()
        })
    };
    match condition["rule_type"].as_str().unwrap() {
        "all_of" => combine(true, |a, b| a && b),
        "any_of" => combine(false, |a, b| a || b),
        "not" => outcomes(&params["condition"], scans).iter().map(|one| one.map(|passed| !passed)).collect(),
        _ => scans.iter().flat_map(|scan| scan.outcomes(condition)).collect(),
    }
}

impl Oracle {
    /// The task and those above it, the furthest first.
    pub fn lineage(&self, task: usize) -> Vec<usize> {
        let mut lineage: Vec<_> =
            std::iter::successors(Some(task), |&below| self.tasks[below].parent).collect();
        lineage.reverse();
        lineage
    }

    pub fn in_flight(&self, task: usize) -> usize {
        self.lineage(task)
            .iter()
            .map(|&one| self.tasks[one].in_flight.len() + self.tasks[one].abandoned.len())
            .sum()
    }

    fn of_all_tasks(&self) -> impl Iterator<Item = &Kept> {
        self.tasks
            .iter()
            .flat_map(|task| task.ran.iter().chain(task.in_flight.iter().filter(|_| !task.has_ended)))
            .filter(|kept| !(kept.is_unreported && kept.step["output"]["status"] == "blocked"))
    }

    pub fn bars(&self, agent: &str) -> bool {
        self.ownerless.contains(agent) && self.policies.iter().any(|policy| policy["name"] == "owner")
    }

    fn time_of(&self, kept: &Kept) -> Time {
        kept.at.unwrap_or(self.now)
    }

    /// Each policy that applies, and whether it forbids the step if some of those in flight have run.
    /// Of too many subsets to try, it draws some.
    pub fn judge(
        &self,
        task: usize,
        step: &Value,
        context: &Value,
        rng: &mut fastrand::Rng,
    ) -> Vec<(&Value, bool)> {
        let subsets: Vec<u64> = match self.in_flight(task) {
            count @ ..=MAX_EXACT => (0..1 << count).collect(),
            _ => [0, u64::MAX]
                .into_iter()
                .chain((0..40).map(|_| rng.u64(..) & rng.u64(..) | rng.u64(..) & rng.u64(..)))
                .collect(),
        };
        let history = |bits: u64, is_current: bool| {
            let (mut whole, mut own_start, mut places) = (Vec::new(), 0, 0..);
            for Task { ran, in_flight, abandoned, .. } in
                self.lineage(task).into_iter().map(|one| &self.tasks[one])
            {
                own_start = whole.len();
                whole.extend(ran.iter().filter(|kept| is_current || !kept.is_unreported));
                let uncertain = abandoned.iter().filter(|_| !is_current).chain(in_flight).zip(&mut places);
                whole.extend(
                    uncertain.filter(|(_, place)| bits >> (place % 64) & 1 == 1).map(|(kept, _)| kept),
                );
            }
            (whole, own_start)
        };
        let histories = [false, true]
            .map(|is_current| Vec::from_iter(subsets.iter().map(|&bits| history(bits, is_current))));
        let forbids = |policy: &Value| {
            let is_current = policy["scope"].is_null();
            histories[usize::from(is_current)].iter().any(|(whole, own_start)| {
                let starts = BTreeSet::from([0, *own_start]).into_iter();
                let scans = starts.map(|start| Scan {
                    oracle: self,
                    history: &whole[start..],
                    step,
                    context,
                    is_current,
                });
                outcomes(policy, &scans.collect::<Vec<_>>()) != [Some(true)].into()
            })
        };
        let applies = |policy: &&Value| {
            let (own, given) = (&policy["risk_classification"], &context["risk_classification"]);
            policy["enabled"] != false
                && policy["enforcement_point"] != "agent_registration"
                && (policy["agent_id"].is_null() || policy["agent_id"] == step["agent_id"])
                && (own.is_null() || given.is_null() || own == given)
        };
        self.policies.iter().filter(applies).map(|policy| (policy, forbids(policy))).collect()
    }
}
