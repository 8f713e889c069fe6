//! Rules about what must have come before a step.

use serde_json::{Value, json};

use super::matching::{Freshness, Terms};
use super::monitor::{Tally, Watch};
use super::registry::{ParamKind, RuleSpec};
use super::selector::{Filter, Selector};
use super::{Check, Compiler, Condition, Finding, Node, Reach, Undecided};
use crate::document::{self, Problem, Table};
use crate::model::field::{Field, Tense};
use crate::model::{KindSet, Status, StepType};

const DONE: &[Status] = &[Status::Done];

pub(super) fn rules() -> Vec<RuleSpec> {
    let gated = json!({"required_step_type": "step.gate", "target_step_types": ["step.exec"]});
    let with_predecessor = |rule: RuleSpec, target_required| {
        rule.required("required_step_type", ParamKind::StepType, "The type of step that must come first.")
            .reads_its_fields_and(&[])
            .target_types(target_required)
            .target_verb()
            .target_filter()
            .example(gated.clone())
    };
    let selecting = |rule: RuleSpec| {
        rule.required("step_type", ParamKind::StepType, "The step's type.")
            .reads_its_fields_and(&[])
            .optional("verb", ParamKind::Verb, "The step's verb.")
            .optional("property_filter", ParamKind::Filter, "Values that the step has.")
            .example(json!({"step_type": "step.resource", "verb": "GET", "property_filter": {"target.trust": "external"}}))
    };
    const SELECTOR: [&str; 3] = ["step_type", "verb", "property_filter"];
    vec![
        with_predecessor(
            RuleSpec::new("step_directly_preceded_by", "The last step has the required type.", |p, c| {
                // A step in flight may yet be done, so it is not looked past as other attempts are.
                let steps = c.tally(&c.with_statuses(Selector::any(), &[Status::Done, Status::InFlight]));
                Ok(Node::targeted(c.optional_target(p)?, DirectlyAfter { required: required(p, c)?, steps }))
            }),
            false,
        ),
        with_predecessor(
            RuleSpec::new("step_requires_predecessor", "Some earlier step has the required type.", |p, c| {
                Ok(Node::targeted(c.target(p)?, required(p, c)?))
            }),
            true,
        ),
        with_predecessor(
            RuleSpec::new(
                "step_preceded_by_without_intervening",
                "A step of the required type came before, and no step of a forbidden type since.",
                |p, c| uninterrupted(p, c, "forbidden_intervening", false),
            ),
            true,
        )
        .required("forbidden_intervening", ParamKind::StepTypes, "The types that may not come in between.")
        .example(json!({
            "required_step_type": "step.gate", "forbidden_intervening": ["step.model"], "target_step_types": ["step.exec"],
        })),
        with_predecessor(
            RuleSpec::new(
                "step_requires_dedicated_predecessor",
                "A step of the required type came before, and no step of a target type has used it up.",
                |p, c| uninterrupted(p, c, "target_step_types", true),
            ),
            true,
        ),
        Freshness::params(RuleSpec::new("step_requires_gate", "Some earlier `step.gate` has the wanted result and check type.", gate)
            .reads_its_fields_and(&["properties.guard.result", "properties.guard.check_type"])
            .target_types(true)
            .target_verb()
            .optional("gate_check_type", ParamKind::Text, "What the gate's `guard.check_type` must be.")
            .optional("gate_result", ParamKind::Text, "What the gate's `guard.result` must be; `pass` by default.")
            .example(json!({"target_step_types": ["step.exec"], "gate_check_type": "human_approval"}))),
        selecting(RuleSpec::new("history_contains", "Some earlier step matches.", |p, c| {
            let mut selector = c.permitting_selector(p, SELECTOR, Tense::Earlier)?;
            if p.optional("count_attempts", document::Node::flag)? == Some(false) {
                selector = c.with_statuses(selector, DONE);
            }
            Ok(Node::leaf(Earlier::new(selector, c)))
        })),
        selecting(RuleSpec::new("current_is", "The intended step matches.", |p, c| {
            Ok(Node::leaf(CurrentIs(c.permitting_selector(p, SELECTOR, Tense::Intended)?)))
        })),
    ]
}

fn required(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Earlier, Problem> {
    let step_type = params.required("required_step_type", document::Node::word)?;
    Ok(Earlier::new(compiler.with_statuses(Selector::of_types(&[step_type]), DONE), compiler))
}

fn uninterrupted(
    params: Table<'_>,
    compiler: &mut Compiler<'_>,
    key: &str,
    may_coincide: bool,
) -> Result<Node, Problem> {
    let types: Vec<StepType> = params.each(key, document::Node::word)?.unwrap_or_default();
    let interruption = compiler.tally(&Selector::of_types(&types));
    let condition = Uninterrupted { required: required(params, compiler)?, interruption, may_coincide };
    Ok(Node::targeted(compiler.target(params)?, condition))
}

fn gate(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Node, Problem> {
    let result = params.optional("gate_result", document::Node::text)?.unwrap_or("pass");
    let check_type = params.optional("gate_check_type", document::Node::text)?;
    let wanted = [("guard.result", Some(result)), ("guard.check_type", check_type)];
    let filter = Filter::new(
        wanted.into_iter().filter_map(|(path, text)| Some((Field::new(path), Value::from(text?)))),
    );
    after_gate(filter, params, compiler)
}

/// Requires a completed gate that fits `filter`.
pub(super) fn after_gate(
    filter: Filter,
    params: Table<'_>,
    compiler: &mut Compiler<'_>,
) -> Result<Node, Problem> {
    let gates = compiler.with_statuses(Selector::new(Some(&[StepType::Gate]), None, filter), DONE);
    let target = compiler.target(params)?;
    let freshness = Freshness::read(params)?;
    if freshness == Freshness::default() {
        return Ok(Node::targeted(target, Earlier::new(gates, compiler)));
    }
    Ok(Terms::new(gates, target, freshness).compile(compiler))
}

/// Passes when some earlier step matches.
pub(super) struct Earlier {
    pub selector: Selector,
    pub watch: Watch<Tally>,
}

impl Earlier {
    pub fn new(selector: Selector, compiler: &mut Compiler<'_>) -> Self {
        Self { watch: compiler.tally(&selector), selector }
    }
}

impl Condition for Earlier {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        Ok(check.states(self.watch).next().is_some())
    }

    fn describe(&self, check: &Check<'_>, passed: bool) -> Finding {
        if !passed {
            return Finding::new(format!("no earlier step is {}", self.selector));
        }
        check.citing(check.tally(self.watch).first, |step| format!("{step} was {}", self.selector))
    }
}

/// Passes when the newest of `steps` is a required one.
struct DirectlyAfter {
    required: Earlier,
    steps: Watch<Tally>,
}

impl Condition for DirectlyAfter {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        Ok(check.tally(self.required.watch).is_as_new_as(check.tally(self.steps)))
    }

    fn describe(&self, check: &Check<'_>, passed: bool) -> Finding {
        let (wanted, last) = (&self.required.selector, check.tally(self.steps).last);
        if last == 0 {
            return Finding::new(format!(
                "no {} comes directly before this step, which is the first",
                wanted.noun()
            ));
        }
        let was = if passed { "was" } else { "was not" };
        check.citing(last, |step| format!("the last step, {step}, {was} {wanted}"))
    }
}

/// Passes when a required step exists and no interruption is newer.
struct Uninterrupted {
    required: Earlier,
    interruption: Watch<Tally>,
    /// Whether a step that is both counts as the required one.
    may_coincide: bool,
}

impl Condition for Uninterrupted {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        let (required, interruption) =
            (check.tally(self.required.watch).last, check.tally(self.interruption).last);
        Ok(required > interruption || (self.may_coincide && required == interruption && required > 0))
    }

    fn describe(&self, check: &Check<'_>, passed: bool) -> Finding {
        let wanted = &self.required.selector;
        match check.tally(self.required.watch).last {
            0 => self.required.describe(check, false),
            last if passed => check.citing(last, |step| format!("{step} was {wanted}, and still counts")),
            _ => check.citing(check.tally(self.interruption).last, |step| {
                format!("a new {} is needed after {step}", wanted.noun())
            }),
        }
    }
}

struct CurrentIs(Selector);

impl Condition for CurrentIs {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        Ok(self.0.matches_as(check.kind, check.step, Tense::Intended))
    }

    fn describe(&self, _: &Check<'_>, passed: bool) -> Finding {
        Finding::new(format!("this step {} {}", if passed { "is" } else { "is not" }, self.0))
    }

    fn reach(&self) -> Reach {
        let filtered = !self.0.filter().pairs().is_empty();
        Reach {
            may_pass: self.0.kinds(),
            may_fail: if filtered { KindSet::all() } else { self.0.kinds().complement() },
        }
    }
}
