//! Rules about what an earlier step forbids or demands of later ones.

use serde_json::{Value, json};

use super::history::Earlier;
use super::monitor::{Slot, State, Tally, Watch};
use super::registry::{ParamKind, RuleSpec};
use super::selector::Selector;
use super::{Check, Compiler, Condition, Finding, Node, Undecided};
use crate::document::{self, Problem, Table};
use crate::model::coercion::{self, TooDeep};
use crate::model::field::{Field, Tense};
use crate::model::json::{self, Style};
use crate::model::{Behavior, Named, Status, StepType, named};

pub(super) fn rules() -> Vec<RuleSpec> {
    let trigger_schema = json!({
        "type": "object",
        "properties": {"field": {"type": "string"}, "op": {"enum": Comparison::names()}, "value": {}},
        "required": ["field", "op", "value"],
        "additionalProperties": false,
    });
    vec![
        RuleSpec::new("sequence_forbidden", "The types do not occur in this order, gaps allowed.", sequence)
            .reads_its_fields_and(&[])
            .required("forbidden_sequence", ParamKind::StepTypes, "The types, in order.")
            .example(json!({"forbidden_sequence": ["step.credential", "step.message"]})),
        RuleSpec::new("step_not_after", "No earlier step has a forbidden type.", |p, c| {
            let forbidden = Selector::of_types(&c.step_types(p, "forbidden_predecessor_step_types")?);
            untainted(forbidden, p, c)
        })
        .reads_its_fields_and(&[])
        .target_types(true)
        .required("forbidden_predecessor_step_types", ParamKind::StepTypes, "The types that forbid the target.")
        .target_verb()
        .example(json!({"target_step_types": ["step.exec"], "forbidden_predecessor_step_types": ["step.credential"]})),
        RuleSpec::new("tainted_path_block", "No earlier step matches the taint.", |p, c| {
            let taint = c.selector(p, ["taint_step_type", "taint_verb", "taint_property_filter"], Tense::Earlier)?;
            untainted(taint, p, c)
        })
        .reads_its_fields_and(&[])
        .required("taint_step_type", ParamKind::StepType, "The type of step that taints the task.")
        .optional("taint_verb", ParamKind::Verb, "Only steps with this verb taint it.")
        .optional("taint_property_filter", ParamKind::Filter, "Only steps with these values taint it.")
        .target_types(true)
        .target_verb()
        .example(json!({
            "taint_step_type": "step.resource",
            "taint_property_filter": {"data.classification": "secret"},
            "target_step_types": ["step.message"],
            "target_verb": "POST",
        })),
        RuleSpec::new(
            "conditional_successor_required",
            "The last step is no trigger, or this step has the required type and no forbidden one.",
            successor,
        )
        .reads_its_fields_and(&[])
        .required("trigger_step_types", ParamKind::StepTypes, "The types of step that can be a trigger.")
        .required("trigger_condition", ParamKind::Other(trigger_schema), "A `field`, an `op` and a `value`.")
        .optional("required_step_type", ParamKind::StepType, "The type that must follow a trigger.")
        .optional("forbidden_step_types", ParamKind::StepTypes, "The types that may not follow a trigger.")
        .example(json!({
            "trigger_step_types": ["step.model"],
            "trigger_condition": {"field": "output.confidence", "op": "below", "value": 0.5},
            "required_step_type": "step.gate",
        })),
    ]
}

fn untainted(taint: Selector, params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Node, Problem> {
    Ok(Node::targeted(compiler.target(params)?, Untainted(Earlier::new(taint, compiler))))
}

struct Untainted(Earlier);

impl Condition for Untainted {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        self.0.passes(check).map(|tainted| !tainted)
    }

    fn describe(&self, check: &Check<'_>, passed: bool) -> Finding {
        let mut finding = self.0.describe(check, !passed);
        if !passed {
            finding.reason =
                format!("{}, which forbids {} for the rest of the task", finding.reason, check.kind);
        }
        finding
    }
}

/// How much of a sequence has occurred, and where its newest part is.
#[derive(Clone, Copy, Default)]
struct Progress {
    matched: usize,
    position: u32,
}

/// A task's progress, indexed by how many parts of the sequence its ancestor tasks had already matched.
#[derive(Clone, Default)]
struct Sequence(Vec<Progress>);

impl State for Sequence {
    fn heap_bytes(&self) -> usize {
        size_of_val(self.0.as_slice())
    }
}

fn sequence(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Node, Problem> {
    let types = compiler.step_types(params, "forbidden_sequence")?;
    let order = types.clone();
    let kinds = Selector::of_types(&types).kinds();
    let watch = compiler.watch(&format!("{types:?}"), kinds, move |seen, slot: Slot<'_, Sequence>| {
        slot.update(|Sequence(from_each)| {
            from_each.extend((from_each.len()..order.len()).map(|matched| Progress { matched, position: 0 }));
            for progress in from_each {
                if order.get(progress.matched) == Some(&seen.step.step_type) {
                    *progress = Progress { matched: progress.matched + 1, position: seen.position };
                }
            }
        });
    });
    Ok(Node::leaf(SequenceAbsent { types, watch }))
}

struct SequenceAbsent {
    types: Vec<StepType>,
    watch: Watch<Sequence>,
}

impl SequenceAbsent {
    fn progress(&self, check: &Check<'_>) -> Progress {
        check.states(self.watch).fold(Progress::default(), |before, (start, Sequence(from_each))| {
            let further = from_each.get(before.matched).filter(|after| after.matched > before.matched);
            further.map_or(before, |after| Progress { position: start + after.position, ..*after })
        })
    }
}

impl Condition for SequenceAbsent {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        let matched = self.progress(check).matched;
        let next = usize::from(self.types.get(matched) == Some(&check.step.step_type));
        Ok(self.types.is_empty() || matched + next < self.types.len())
    }

    fn describe(&self, check: &Check<'_>, passed: bool) -> Finding {
        let sequence =
            self.types.iter().map(|step_type| step_type.name()).collect::<Vec<_>>().join(", then ");
        match Some(self.progress(check)).filter(|progress| progress.matched > 0) {
            _ if passed => Finding::new(format!("the sequence {sequence} has not occurred")),
            None => Finding::new(format!("{sequence} is forbidden")),
            Some(progress) if progress.matched == self.types.len() => check
                .citing(progress.position, |step| {
                    format!("{step} completed the forbidden sequence {sequence}")
                }),
            Some(progress) => check.citing(progress.position, |step| {
                format!("after {step}, this step completes the forbidden sequence {sequence}")
            }),
        }
    }
}

named! {
    enum Comparison as "operator" {
        Above = "above",
        Below = "below",
        Equals = "equals",
        Contains = "contains",
    }
}

impl Comparison {
    fn holds(self, value: &Value, operand: &Value) -> bool {
        let numbers = || json::number(value).zip(json::number(operand));
        match (self, value) {
            (Self::Above, _) => numbers().is_some_and(|(value, bound)| value > bound),
            (Self::Below, _) => numbers().is_some_and(|(value, bound)| value < bound),
            (Self::Equals, _) => json::equal(value, operand),
            (Self::Contains, Value::String(text)) => text.contains(json::text(operand).as_ref()),
            (Self::Contains, Value::Array(items)) => items.iter().any(|item| json::equal(item, operand)),
            (Self::Contains, Value::Object(members)) => members.contains_key(json::text(operand).as_ref()),
            (Self::Contains, _) => false,
        }
    }

    /// `if_ambiguous` is the answer where it depends on how the tool read an argument.
    fn holds_in(self, step: &Behavior, field: &Field, operand: &Value, if_ambiguous: bool) -> bool {
        if self == Self::Equals {
            return field.is_among_or(if_ambiguous, step, Tense::Earlier, std::slice::from_ref(operand));
        }
        let value = field.of_step(step, Tense::Earlier);
        // No tool reads a property, so one that spells a number is that number.
        let is_amount = self != Self::Contains && !field.may_read_input(Tense::Earlier);
        let amount = is_amount.then(|| coercion::float(&value)).flatten().map(Value::from);
        let exact =
            self.holds(amount.as_ref().filter(|amount| amount.is_number()).unwrap_or(&value), operand);
        let test = |value: &Value| {
            let number = coercion::number(value).filter(|_| self != Self::Contains).map(Value::from);
            Ok::<_, TooDeep>(self.holds(number.as_ref().unwrap_or(value), operand))
        };
        field.at_worst((step, Tense::Earlier), (exact, if_ambiguous), test).unwrap_or(if_ambiguous)
    }
}

fn successor(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Node, Problem> {
    let types = Selector::of_types(&compiler.step_types(params, "trigger_step_types")?);
    let condition = params.required("trigger_condition", document::Node::table)?;
    compiler.check_keys(condition, &["field", "op", "value"])?;
    let field = compiler.field_param(condition, "field", Tense::Earlier)?;
    let comparison: Comparison = condition.required("op", document::Node::word)?;
    // Null is a value here: `equals null` asks whether the field is missing.
    let operand = condition.entries.iter().find(|entry| entry.key == "value").map(|entry| &entry.value);
    let operand = operand.ok_or_else(|| Problem::new(condition.at, "`value` is missing"))?;
    if matches!(comparison, Comparison::Above | Comparison::Below)
        && operand.scalar().and_then(json::number).is_none()
    {
        return Err(operand.mistyped("value", "a number"));
    }
    let operand = field.spelling_of(operand.to_json());
    let mut trigger = format!("{types} with `{field}` {comparison} ");
    json::write(&operand, Style::Canonical, &mut trigger);

    let if_ambiguous = !compiler.is_negated() && field.may_read_input(Tense::Earlier);
    let identity = format!("{if_ambiguous} {trigger}");
    let watch = compiler.watch(&identity, types.kinds(), move |seen, slot: Slot<'_, Tally>| {
        if comparison.holds_in(seen.step, &field, &operand, if_ambiguous) {
            slot.update(|tally| tally.add(seen.position));
        }
    });
    let required = params.optional("required_step_type", document::Node::word)?;
    let forbidden = params.each("forbidden_step_types", document::Node::word)?.unwrap_or_default();
    if required.is_none() && forbidden.is_empty() {
        let help = "set `required_step_type` or `forbidden_step_types`";
        compiler.warn(params.at, "nothing is required or forbidden after the trigger", help);
    }
    // Otherwise the retry of a blocked step would be allowed.
    let unblocked =
        compiler.with_statuses(Selector::any(), &[Status::Done, Status::Failed, Status::InFlight]);
    Ok(Node::leaf(Successor { trigger, watch, steps: compiler.tally(&unblocked), required, forbidden }))
}

struct Successor {
    trigger: String,
    watch: Watch<Tally>,
    /// The steps that end a trigger's hold on the task.
    steps: Watch<Tally>,
    required: Option<StepType>,
    forbidden: Vec<StepType>,
}

impl Successor {
    fn triggered(&self, check: &Check<'_>) -> bool {
        check.tally(self.watch).is_as_new_as(check.tally(self.steps))
    }
}

impl Condition for Successor {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        let step_type = check.step.step_type;
        let fits = self.required.is_none_or(|required| required == step_type)
            && !self.forbidden.contains(&step_type);
        Ok(fits || !self.triggered(check))
    }

    fn describe(&self, check: &Check<'_>, passed: bool) -> Finding {
        if !self.triggered(check) {
            return Finding::new(format!("the last step is not {}", self.trigger));
        }
        let step_type = check.step.step_type;
        let demand = match self.required {
            _ if passed => format!("{step_type} may follow it"),
            Some(required) if required != step_type => format!("the next step must be {required}"),
            _ => format!("the next step must not be {step_type}"),
        };
        check.citing(check.tally(self.watch).last, |step| format!("{step} was {}, so {demand}", self.trigger))
    }
}
