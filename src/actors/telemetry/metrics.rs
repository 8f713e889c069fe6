//! The Prometheus metrics. No label holds a caller's text.

use std::time::Instant;

use parking_lot::Mutex;
use prometheus_client::encoding::text::{encode_eof, encode_registry};
use serde_json::json;

use super::series::{Labels, Series};
use super::tally::{FRONTS, Tally, Violations};
use super::unlabelled::UnlabelledTools;
use super::{Counter, Gauge};
use crate::actors::sources::{PolicyStatus, SourceStatus};
use crate::decider::{Event, Observer, Subject};
use crate::model::json::excerpt;
use crate::model::{Action, ApprovalState, Behavior, EvalResult, Named, Object, Unreported};
use crate::policy::labels;

const REFUSAL_CODES: [&str; 7] = [
    "invalid_argument",
    "resource_exhausted",
    "unauthenticated",
    "permission_denied",
    "not_found",
    "failed_precondition",
    "unavailable",
];

pub(crate) struct Metrics {
    started: Instant,
    tally: Tally,
    violations: Violations,
    unlabelled: UnlabelledTools,
    refusals: [(&'static str, Counter); REFUSAL_CODES.len()],
    approvals: Vec<Counter>,
    unreported: Vec<Counter>,
    ended: Counter,
    swept: Counter,
    registered: Mutex<Series>,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut series = Series::default();
        let refusals = REFUSAL_CODES.map(|code| {
            (code, series.counter("refusals", "Calls answered with an error", &[("code", code)]))
        });
        let approvals = ApprovalState::ALL
            .iter()
            .map(|state| {
                series.counter("approvals", "Approvals that entered a state", &[("state", state.name())])
            })
            .collect();
        let help = "Steps that the service recorded as blocked or abandoned";
        let unreported = Unreported::ALL
            .iter()
            .map(|cause| series.counter("steps_unreported", help, &[("cause", cause.name())]))
            .collect();
        let [ended, swept] = ["ended", "swept"]
            .map(|reason| series.counter("tasks_ended", "Tasks ended or swept", &[("reason", reason)]));
        Self {
            started: Instant::now(),
            tally: Tally::default(),
            violations: Violations::default(),
            unlabelled: UnlabelledTools::default(),
            refusals,
            approvals,
            unreported,
            ended,
            swept,
            registered: Mutex::new(series),
        }
    }
}

impl Metrics {
    /// The series `pathwarden_NAME_total{labels}`. Ask for it once, at the start, and keep it.
    pub fn counter(&self, name: &'static str, help: &str, labels: Labels<'_>) -> Counter {
        self.registered.lock().counter(name, help, labels)
    }

    /// The series `pathwarden_NAME{labels}`. Ask for it once, at the start, and keep it.
    pub fn gauge(&self, name: &'static str, help: &str, labels: Labels<'_>) -> Gauge {
        self.registered.lock().gauge(name, help, labels)
    }

    /// The uptime and the decision counts, for `/health`.
    pub fn summary(&self) -> Object {
        let total = |action| FRONTS.iter().map(|front| self.tally.decisions(front, action)).sum::<u64>();
        let decisions: Object =
            Action::ALL.iter().map(|&action| (action.to_string(), total(action).into())).collect();
        let summary =
            [("uptime_seconds", json!(self.started.elapsed().as_secs())), ("decisions", decisions.into())];
        summary.into_iter().map(|(key, value)| (key.into(), value)).collect()
    }

    /// The body of `/metrics`.
    pub fn render(&self, status: &PolicyStatus) -> String {
        let mut now = Series::default();
        self.describe_calls(&mut now);
        describe_policies(status, &mut now);
        let help = "Log lines lost because standard error was not being read";
        now.counter("log_lines_dropped", help, &[]).inc_by(super::stderr::dropped_lines());
        now.gauge("uptime_seconds", "Time since the start", &[]).set(self.started.elapsed().as_secs() as i64);
        now.gauge("build_info", "The version of the service", &[("version", env!("CARGO_PKG_VERSION"))])
            .set(1);

        let mut body = String::new();
        // Writing to a string cannot fail.
        let _ = encode_registry(&mut body, &now.registry);
        let _ = encode_registry(&mut body, &self.registered.lock().registry);
        let _ = encode_eof(&mut body);
        body
    }

    fn describe_calls(&self, series: &mut Series) {
        for front in FRONTS {
            for &action in Action::ALL {
                let labels = [("action", action.name()), ("front", front)];
                series
                    .counter("decisions", "Decisions made", &labels)
                    .inc_by(self.tally.decisions(front, action));
            }
        }
        let help = "Time from taking a call to its decision";
        series.registry.register("decision_duration_seconds", help, self.tally.latency());
        series.counter("steps_recorded", "Steps added to a history", &[]).inc_by(self.tally.recorded());
        let help = "Decisions on tool calls that nothing labelled";
        series.counter("unlabelled_calls", help, &[]).inc_by(self.tally.unlabelled());
        self.violations.for_each(|policy, shadow, count| {
            let (name, help) = match shadow {
                false => ("violations", "Violations of enforced policies"),
                true => ("shadow_violations", "Violations of policies in shadow mode"),
            };
            series.counter(name, help, &[("policy", &excerpt(policy))]).inc_by(count);
        });
    }

    fn count_violations(&self, result: &EvalResult) {
        result
            .policies
            .iter()
            .filter(|policy| policy.violated)
            .for_each(|policy| self.violations.count(policy));
    }
}

fn state_of(source: &SourceStatus) -> &'static str {
    match source {
        SourceStatus { loaded: false, .. } => "never_loaded",
        SourceStatus { stale: true, .. } => "stale",
        SourceStatus { error: Some(_), .. } => "failing",
        _ => "ok",
    }
}

fn describe_policies(status: &PolicyStatus, series: &mut Series) {
    let gauges = [
        ("policies", "Policies loaded and enabled", status.policy_count as i64),
        (
            "policies_rejected",
            "Policies that a source sent and that did not load",
            status.rejected.len() as i64,
        ),
        ("policies_stale", "1 if policies are in use that could not be refreshed", status.stale.into()),
        ("enforcing_nothing", "1 if no policy is enforced", status.enforcing_nothing.into()),
        (
            "policy_last_success_timestamp_seconds",
            "When policies last loaded, or 0",
            status.last_success.map_or(0, |time| time.timestamp()),
        ),
    ];
    for (name, help, value) in gauges {
        series.gauge(name, help, &[]).set(value);
    }
    for state in ["ok", "failing", "stale", "never_loaded"] {
        let count = status.sources.iter().filter(|source| state_of(source) == state).count();
        series.gauge("policy_sources", "Policy sources in a state", &[("state", state)]).set(count as i64);
    }
    series
        .gauge("policy_set_info", "The policy set in force", &[("version", &status.policy_set_version)])
        .set(1);
}

impl Observer for Metrics {
    fn observe(&self, event: &Event<'_>) {
        let counter = match *event {
            Event::Decided { call, set, subject, result, .. } => {
                if let Subject::Step { step, labelling: None, .. } = subject
                    && labels::is_bare_call(step)
                {
                    self.tally.count_unlabelled();
                    self.unlabelled.note(&step.step_name, set);
                }
                self.tally.count_decision(call.front, result.action, call.started.elapsed());
                return self.count_violations(result);
            }
            Event::Recorded { step: &Behavior { unreported: Some(cause), .. }, .. } => {
                self.unreported.get(cause as usize)
            }
            Event::Recorded { result, repeated: false, .. } => {
                self.tally.count_record();
                return result.into_iter().for_each(|result| self.count_violations(result));
            }
            Event::Refused { error, .. } => {
                self.refusals.iter().find(|(code, _)| *code == error.code()).map(|(_, counter)| counter)
            }
            Event::ApprovalChanged { approval, .. } => self.approvals.get(approval.state as usize),
            Event::Ended { call, .. } => Some(if call.is_some() { &self.ended } else { &self.swept }),
            _ => None,
        };
        if let Some(counter) = counter {
            counter.inc();
        }
    }
}
