//! A program that uses every public item of the released library, and that compiles against that
//! release. It must keep compiling and passing: add to it at each release, and change nothing in it.

#![allow(clippy::type_complexity, reason = "the types are what is checked")]

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::str::FromStr;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use pathwarden::{
    Action, Aggregator, Approval, ApprovalState, Behavior, Diagnostic, Engine, Error, EvalContext,
    EvalResult, Event, LoadError, Loader, Max, Mean, Object, Obligation, Policies, PolicyResult,
    PolicyResults, Rule, RuleInfo, Rules, Severity, StepType, Verb, Verdict, WeightedSum,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

type Text = Option<String>;

fn is_shared<T: Debug + Send + Sync + Unpin + 'static>() {}
fn is_plain<T: Debug + Clone + Send + Sync + 'static>() {}
fn is_json<T: Debug + Clone + PartialEq + Serialize + DeserializeOwned + Send + Sync>() {}
fn is_error<T: std::error::Error + Clone + Eq + Send + Sync>() {}

fn words<T>(values: &[T]) -> String
where
    T: Copy + Ord + Hash + Debug + Display + FromStr<Err = String> + Serialize + DeserializeOwned,
{
    assert!(values.is_sorted() && values.iter().all(|value| value.to_string().parse() == Ok(*value)));
    values.iter().map(T::to_string).collect::<Vec<_>>().join(" ")
}

#[test]
fn the_types_keep_their_traits_and_words() {
    use StepType::*;
    let _ = [
        is_shared::<Engine>,
        is_plain::<Loader>,
        is_plain::<Policies>,
        is_plain::<Rules>,
        is_plain::<RuleInfo>,
        is_plain::<Verdict>,
    ];
    let _ = [
        is_json::<Behavior>,
        is_json::<EvalContext>,
        is_json::<EvalResult>,
        is_json::<PolicyResult>,
        is_json::<PolicyResults>,
    ];
    let _ = [
        is_json::<Approval>,
        is_json::<Obligation>,
        is_error::<Error>,
        is_error::<LoadError>,
        is_error::<Diagnostic>,
    ];
    let _: (Max, Mean, WeightedSum, Policies, Loader, PolicyResults, Object) = Default::default();

    assert_eq!(words(&[Action::Allow, Action::Warn, Action::Block]), "allow warn block");
    assert_eq!(
        words(&[Severity::Low, Severity::Medium, Severity::High, Severity::Critical]),
        "low medium high critical"
    );
    assert_eq!(words(&[Verb::Get, Verb::Post, Verb::Patch, Verb::Delete]), "GET POST PATCH DELETE");
    assert_eq!(words(&[Event::ToolCall, Event::FinalResponse]), "tool_call final_response");
    assert_eq!(words(&[TaskStart, TaskEnd, TaskError, TaskIdle]), "task.start task.end task.error task.idle");
    let steps =
        words(&[Resource, Message, SelfState, Model, Credential, Exec, Gate, Unknown]).replace("step.", "");
    assert_eq!(steps, "resource message self model credential exec gate unknown");
    let states = [
        ApprovalState::Pending,
        ApprovalState::Approved,
        ApprovalState::Denied,
        ApprovalState::Expired,
        ApprovalState::Used,
    ];
    assert_eq!(words(&states), "pending approved denied expired used");
}

#[test]
fn the_fields_keep_their_types() {
    let _ = |it: Behavior| -> ([String; 3], StepType, Option<Verb>, [Option<Object>; 4]) {
        (
            [it.agent_id, it.task_id, it.step_name],
            it.step_type,
            it.verb,
            [it.input, it.output, it.properties, it.meta],
        )
    };
    let _ = |it: Behavior| -> (Option<DateTime<Utc>>, Option<u32>, Text, Option<Event>, bool) {
        (it.timestamp, it.step, it.action_id, it.event, it.inherit)
    };
    let _ = |it: EvalContext| -> (
        [Text; 9],
        Option<Vec<String>>,
        [Option<Object>; 2],
        std::collections::BTreeMap<String, i64>,
    ) {
        let texts = [
            it.agent_id,
            it.task_id,
            it.environment,
            it.risk_classification,
            it.user_id,
            it.agent_name,
            it.agent_purpose,
            it.agent_owner,
            it.project_root,
        ];
        (texts, it.agent_allowed_tools, [it.user_settings, it.metadata], it.cross_execution_counts)
    };
    let _ = |it: EvalResult| -> (f64, bool, PolicyResults, Arc<str>, Option<Box<Approval>>, Option<Box<Obligation>>) {
        let (Action::Allow | Action::Warn | Action::Block) = it.action;
        (it.risk_score, it.blocked, it.policies, it.policy_set_version, it.approval, it.obligation)
    };
    let _ = |it: PolicyResult| -> (Option<i64>, Arc<str>, Severity, [bool; 2], Option<Box<Object>>) {
        let _: Option<std::borrow::Cow<'static, str>> = it.effect;
        (it.policy_id, it.name, it.severity, [it.violated, it.shadow], it.violation_details)
    };
    let _ = |it: Approval| -> ([String; 7], ApprovalState, Object, [DateTime<Utc>; 2], [Text; 2]) {
        let texts = [it.id, it.reason, it.policy, it.agent_id, it.task_id, it.step_name, it.input_digest];
        (texts, it.state, it.input, [it.requested_at, it.expires_at], [it.resolved_by, it.resolution])
    };
    let _ = |it: Obligation| -> ([String; 2], Object) { ([it.step_name, it.policy], it.input) };
    let message = |error: Error| match error {
        Error::Invalid { field, message, .. } | Error::TooLarge { field, message, .. } => field + &message,
        Error::Full(text) | Error::Unauthenticated(text) | Error::Forbidden(text) => text,
        Error::NotFound(text) | Error::Conflict(text) | Error::Unavailable(text) => text,
        _ => String::new(),
    };
    assert_eq!(message(Error::Full("full".into())), "full");

    let first = Loader::new().load("bad.yaml", b"- name: p\n  scope: nowhere").unwrap_err().errors.remove(0);
    assert!(
        LoadError::from(first.clone()).to_string().starts_with("bad.yaml:2:10") && json!(first)["line"] == 2
    );
    let found: ([String; 2], [u32; 2], [Text; 2]) =
        ([first.file, first.message], [first.line, first.column], [first.policy, first.help]);
    assert_eq!((found.1, found.2[0].as_deref()), ([2, 10], Some("p")));
}

#[derive(serde::Deserialize)]
struct AtMost {
    most: usize,
}

impl Rule for AtMost {
    type State = usize;

    fn observe(&self, count: &mut usize, _: &Behavior) {
        *count += 1;
    }

    fn check(&self, count: &usize, _: &Behavior, context: &EvalContext) -> Verdict {
        match context.user_id {
            Some(_) => Verdict::Undecided("unsure".into()),
            None if *count < self.most => Verdict::Pass,
            None => Verdict::Violated("too many".into()),
        }
    }
}

struct Strictest;

impl Aggregator for Strictest {
    fn score(&self, violated: &[&PolicyResult]) -> f64 {
        (Max.score(violated) + Mean.score(violated) + Severity::High.weight()).min(1.0)
    }
}

#[test]
fn the_calls_keep_their_meaning() -> Result<(), Box<dyn std::error::Error>> {
    let mut rules = Rules::default();
    rules.register::<AtMost>(
        RuleInfo::new("at_most", "Few.").required("most", "So many.").optional("note", "Why."),
    )?;
    let file = String::from("[{name: few, scope: step_execution, rule_type: at_most, params: {most: 2}}]");
    let policies: Policies = Loader::with_rules(rules).load("few.yaml", file)?.and(Policies::default());
    let warnings: &[Diagnostic] = policies.warnings();
    assert!(warnings.is_empty() && policies.len() == 1 && !policies.is_empty());

    let (engine, context) = (Engine::with_aggregator(policies.clone(), Strictest), EvalContext::default());
    let step = Behavior::new("a", "t", StepType::Resource, "read")
        .with_verb(Verb::Get)
        .with_input("n", 1)
        .with_property("k", "v");
    let (mut held, number): (Behavior, u32) = (step.clone(), engine.record(&step)?);
    assert!(number == 1 && !engine.hold(&mut held, &context)?.blocked);
    let blocked: EvalResult = engine.evaluate(&step, &context)?;
    assert_eq!(blocked.violations().map(PolicyResult::reason).collect::<Vec<_>>(), [Some("too many")]);
    assert_eq!(
        engine.evaluate_violations(&step, &context)?.policies,
        blocked.policies.clone().into_iter().collect()
    );
    assert_eq!((&blocked.policies).into_iter().count(), blocked.policies.len());
    assert!(engine.explain(&step, &context)?.contains("too many"));
    engine.release(&held)?;
    assert_eq!(engine.evaluate_and_record(&step, &context)?.action, Action::Allow);
    assert_eq!(engine.history("a", "t")?.len(), 2);

    engine.set_policies(Loader::new().pack("starter")?);
    engine.evaluate_registration(&Object::new(), &context)?;
    engine.end_task("a", "t")?;
    assert_eq!(engine.end_task("a", "").unwrap_err().field(), Some("task_id"));
    assert_eq!(WeightedSum::new([(1, 0.5)])?.score(&[&blocked.policies[0]]), 0.5);
    assert_eq!(Engine::new(policies).history("a", "t")?, []);
    Ok(())
}
