//! Rules that limit how much one task does.

use serde_json::json;

use super::history::Earlier;
use super::monitor::{Slot, State, Watch};
use super::registry::{ParamKind, RuleSpec};
use super::selector::Selector;
use super::{Check, Compiler, Condition, Finding, Node, Undecided};
use crate::document::{self, Problem, Table};
use crate::model::coercion::{self, TooDeep};
use crate::model::field::{Field, Tense};
use crate::model::{Behavior, StepType, json};

pub(super) fn rules() -> Vec<RuleSpec> {
    let counting = |rule: RuleSpec| {
        rule.reads_its_fields_and(&[]).required(
            "step_type",
            ParamKind::StepType,
            "The type of step to count.",
        )
    };
    vec![
        counting(RuleSpec::new(
            "execution_max_steps",
            "The matching steps, this one included, are within the limit.",
            |p, c| {
                let counted = c.selector(p, ["step_type", "verb", "property_filter"], Tense::Earlier)?;
                let limit = p.required("max_steps", document::Node::count)?;
                Ok(Node::targeted(counted.clone(), MaxSteps { counted: Earlier::new(counted, c), limit }))
            },
        ))
        .required("max_steps", ParamKind::Count, "The most that one task may take.")
        .optional("verb", ParamKind::Verb, "Count and limit only steps with this verb.")
        .example(json!({"step_type": "step.model", "max_steps": 50})),
        counting(RuleSpec::new(
            "max_consecutive_same_type",
            "No unbroken run of the type is longer than the limit.",
            run,
        ))
        .required("max_consecutive", ParamKind::Count, "The longest run allowed.")
        .example(json!({"step_type": "step.model", "max_consecutive": 5})),
        counting(RuleSpec::new(
            "usage_budget",
            "The sum over earlier steps of the type is within the budget.",
            budget,
        ))
        .required("property_path", ParamKind::Text, "The number to add up.")
        .required("budget", ParamKind::Number, "The most that the sum may be.")
        .optional("include_intended", ParamKind::Flag, "Add this step's own value too.")
        .example(json!({"step_type": "step.model", "property_path": "usage.cost_usd", "budget": 5})),
    ]
}

struct MaxSteps {
    counted: Earlier,
    limit: u64,
}

impl Condition for MaxSteps {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        Ok(u64::from(check.tally(self.counted.watch).count) < self.limit)
    }

    fn describe(&self, check: &Check<'_>, _passed: bool) -> Finding {
        let count = u64::from(check.tally(self.counted.watch).count) + 1;
        let (selector, limit) = (&self.counted.selector, self.limit);
        Finding::new(format!("this is {selector} number {count} in the task, and the limit is {limit}"))
            .with("count", count)
            .with("limit", limit)
    }
}

/// Unbroken runs of a type, each by its length and last position.
#[derive(Clone, Copy, Default)]
struct Runs {
    /// The length of the one that the task begins with.
    leading: u32,
    newest: (u32, u32),
    longest: (u32, u32),
}

impl State for Runs {}

impl Runs {
    /// The length of the run that a step after `position` would join.
    fn open_at(&self, position: u32) -> u32 {
        if self.newest.1 == position { self.newest.0 } else { 0 }
    }

    /// Adds the runs of later steps, whose positions count from `start`.
    fn followed_by(self, (start, later): (u32, &Self)) -> Self {
        let carried = self.open_at(start);
        let moved =
            |(length, end): (u32, u32)| (length + if length == end { carried } else { 0 }, start + end);
        let bridge = if later.leading > 0 { moved((later.leading, later.leading)) } else { (0, 0) };
        Self {
            newest: moved(later.newest),
            longest: self.longest.max(bridge).max(moved(later.longest)),
            ..self
        }
    }
}

fn run(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Node, Problem> {
    let step_type: StepType = params.required("step_type", document::Node::word)?;
    let kinds = Selector::of_types(&[step_type]).kinds();
    let watch = compiler.watch(&step_type.to_string(), kinds, |seen, slot: Slot<'_, Runs>| {
        slot.update(|runs| {
            runs.newest = (runs.open_at(seen.position - 1) + 1, seen.position);
            runs.longest = runs.longest.max(runs.newest);
            runs.leading += u32::from(runs.newest.0 == seen.position);
        });
    });
    Ok(Node::leaf(MaxRun {
        step_type,
        watch,
        limit: params.required("max_consecutive", document::Node::count)?,
    }))
}

struct MaxRun {
    step_type: StepType,
    watch: Watch<Runs>,
    limit: u64,
}

impl MaxRun {
    /// The runs so far, and the length of the one that the intended step would end.
    fn runs(&self, check: &Check<'_>) -> (Runs, u64) {
        let runs = check.states(self.watch).fold(Runs::default(), Runs::followed_by);
        let joins = check.step.step_type == self.step_type;
        (runs, if joins { u64::from(runs.open_at(check.length())) + 1 } else { 0 })
    }
}

impl Condition for MaxRun {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        let (runs, ending_here) = self.runs(check);
        Ok(ending_here.max(runs.longest.0.into()) <= self.limit)
    }

    fn describe(&self, check: &Check<'_>, passed: bool) -> Finding {
        let (Runs { longest: (length, end), .. }, ending_here) = self.runs(check);
        let (step_type, limit) = (self.step_type, self.limit);
        let finding = if passed {
            Finding::new(format!("no run of {step_type} is longer than {limit}"))
        } else if ending_here > limit {
            Finding::new(format!("this makes {ending_here} {step_type} in a row, and the limit is {limit}"))
        } else {
            check.citing(end, |step| {
                format!("{step} made {length} {step_type} in a row, and the limit is {limit}")
            })
        };
        finding.with("limit", limit)
    }
}

#[derive(Clone, Copy, Default)]
struct Sum(f64);

impl State for Sum {}

/// A step's amount, never negative. With `converting`, an argument counts as the tool may read it.
fn spending(field: &Field, step: &Behavior, tense: Tense, converting: bool) -> f64 {
    let amount = match converting.then(|| field.argument(step, tense)) {
        Some(Err(TooDeep)) => return f64::MAX,
        Some(Ok(Some(argument))) => coercion::number(&argument).and_then(|number| number.as_f64()),
        None if field.may_read_input(Tense::Intended) => json::number(&field.of_step(step, tense)),
        _ => coercion::float(&field.of_step(step, tense)),
    };
    amount.filter(|amount| amount.is_finite() && *amount > 0.0).unwrap_or(0.0)
}

fn budget(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Node, Problem> {
    let spenders = Selector::of_types(&[params.required("step_type", document::Node::word)?]);
    let include_intended = params.optional("include_intended", document::Node::flag)?.unwrap_or(false);
    let tense = if include_intended { Tense::Intended } else { Tense::Earlier };
    let field = compiler.field_param(params, "property_path", tense)?;
    let summed = field.clone();
    // Under `not`, a larger sum permits.
    let converting = !compiler.is_negated() && field.may_read_input(Tense::Intended);
    let watch = compiler.watch(
        &format!("{converting} {spenders} {field}"),
        spenders.kinds(),
        move |seen, slot: Slot<'_, Sum>| {
            slot.update(|sum| sum.0 += spending(&summed, seen.step, Tense::Earlier, converting));
        },
    );
    let budget = params.required("budget", document::Node::number)?;
    Ok(Node::targeted(spenders, Budget { field, watch, budget, include_intended, converting }))
}

struct Budget {
    field: Field,
    watch: Watch<Sum>,
    budget: f64,
    include_intended: bool,
    converting: bool,
}

impl Budget {
    fn total(&self, check: &Check<'_>) -> f64 {
        let own = if self.include_intended {
            spending(&self.field, check.step, Tense::Intended, self.converting)
        } else {
            0.0
        };
        check.states(self.watch).fold(0.0, |total, (_, sum)| total + sum.0) + own
    }
}

impl Condition for Budget {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        Ok(self.total(check) <= self.budget)
    }

    fn describe(&self, check: &Check<'_>, _passed: bool) -> Finding {
        let total = self.total(check);
        Finding::new(format!("`{}` adds up to {total}, and the budget is {}", self.field, self.budget))
            .with("total", total)
            .with("budget", self.budget)
    }
}
