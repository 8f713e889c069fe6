//! Rules about who the agent is, and when it acts.

use chrono::Timelike;
use chrono_tz::Tz;
use serde_json::json;

use super::registry::{ParamKind, RuleSpec};
use super::{Check, Compiler, Condition, Finding, Node, Undecided};
use crate::document::{self, Problem, Table};
use crate::model::field::Tense;
use crate::model::{classification, json};

pub(super) fn rules() -> Vec<RuleSpec> {
    let hour = || ParamKind::Other(json!({"type": "integer", "minimum": 0, "maximum": 24}));
    vec![
        RuleSpec::new(
            "step_forbidden_for_classification",
            "The step is not forbidden to agents of this classification.",
            forbidden,
        )
        .reads_its_fields_and(&["context.risk_classification"])
        .required("forbidden_step_type", ParamKind::StepType, "The type of step to forbid.")
        .required(
            "agent_risk_classifications",
            ParamKind::Texts,
            "The classifications that it is forbidden to.",
        )
        .optional("forbidden_verb", ParamKind::Verb, "Forbid only steps with this verb.")
        .target_filter()
        .example(json!({"forbidden_step_type": "step.exec", "agent_risk_classifications": ["high"]})),
        RuleSpec::new(
            "working_hours_only",
            "The local hour is from `start_hour` up to `end_hour`.",
            working_hours,
        )
        .reads_its_fields_and(&[])
        .required("start_hour", hour(), "The first hour inside the window.")
        .required(
            "end_hour",
            hour(),
            "The first hour after it. At or before `start_hour`, the window runs overnight.",
        )
        .optional("timezone", ParamKind::Text, "An IANA name; UTC by default.")
        .example(json!({"start_hour": 8, "end_hour": 18, "timezone": "Europe/Amsterdam"})),
        RuleSpec::new(
            "step_name_in_allowlist",
            "`step_name` is in the context's `agent_allowed_tools`.",
            |params, compiler| {
                if let Some(name) = params
                    .optional("agent_field", document::Node::text)?
                    .filter(|name| *name != DECLARED_TOOLS)
                {
                    return Err(Problem::unknown(
                        params.position_of("agent_field"),
                        "agent field",
                        name,
                        &[DECLARED_TOOLS],
                    ));
                }
                Ok(Node::targeted(compiler.optional_target(params)?, Declared))
            },
        )
        .reads_its_fields_and(&["context.agent_allowed_tools"])
        .optional(
            "agent_field",
            ParamKind::Other(json!({"const": DECLARED_TOOLS})),
            "Always `declared_tools`.",
        )
        .target_types(false)
        .example(json!({"agent_field": DECLARED_TOOLS, "target_step_types": ["step.resource", "step.exec"]})),
    ]
}

const DECLARED_TOOLS: &str = "declared_tools";

fn forbidden(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Node, Problem> {
    const KEY: &str = "agent_risk_classifications";
    let step = compiler.selector(
        params,
        ["forbidden_step_type", "forbidden_verb", "target_property_filter"],
        Tense::Intended,
    )?;
    let classifications =
        params.each(KEY, |node, name| node.text(name).map(String::from))?.unwrap_or_default();
    if classifications.is_empty() {
        compiler.warn(
            params.position_of(KEY),
            format!("`{KEY}` is empty"),
            "list at least one classification",
        );
    }
    Ok(Node::targeted(step, ForbiddenTo(classifications)))
}

struct ForbiddenTo(Vec<String>);

impl Condition for ForbiddenTo {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        let is_listed = |given| self.0.iter().any(|listed| classification::same(listed, given));
        Ok(!check.context.classification().is_some_and(is_listed))
    }

    fn describe(&self, check: &Check<'_>, passed: bool) -> Finding {
        Finding::new(match check.context.classification() {
            Some(classification) if !passed => {
                format!("{} is forbidden to agents classified {classification}", check.kind)
            }
            _ => format!("the agent is not classified {}", self.0.join(" or ")),
        })
    }
}

fn working_hours(params: Table<'_>, _: &mut Compiler<'_>) -> Result<Node, Problem> {
    let hour = |node: &document::Node, name: &str| match node.count(name)? {
        hour @ 0..=24 => Ok(hour as u32),
        _ => Err(node.mistyped(name, "from 0 to 24")),
    };
    let zone = params.optional("timezone", |node, name| {
        let text = node.text(name)?;
        let known = || chrono_tz::TZ_VARIANTS.iter().map(|zone| zone.name()).collect::<Vec<_>>();
        text.parse().map_err(|_| Problem::unknown(node.at, "time zone", text, &known()))
    })?;
    let (start, end) = (params.required("start_hour", hour)?, params.required("end_hour", hour)?);
    Ok(Node::leaf(WorkingHours { start, end, zone: zone.unwrap_or(Tz::UTC) }))
}

struct WorkingHours {
    start: u32,
    end: u32,
    zone: Tz,
}

impl Condition for WorkingHours {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        let hour = check.now.with_timezone(&self.zone).hour();
        Ok(if self.start < self.end {
            self.start <= hour && hour < self.end
        } else {
            self.start <= hour || hour < self.end
        })
    }

    fn describe(&self, check: &Check<'_>, passed: bool) -> Finding {
        let (local, Self { start, end, zone }) = (check.now.with_timezone(&self.zone), self);
        let side = if passed { "inside" } else { "outside" };
        let (hour, minute) = (local.hour(), local.minute());
        Finding::new(format!(
            "it is {hour:02}:{minute:02} in {zone}, {side} the hours {start:02}:00 to {end:02}:00"
        ))
    }
}

struct Declared;

impl Condition for Declared {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        Ok(check
            .context
            .agent_allowed_tools
            .as_ref()
            .is_some_and(|tools| tools.contains(&check.step.step_name)))
    }

    fn describe(&self, check: &Check<'_>, passed: bool) -> Finding {
        if check.context.agent_allowed_tools.as_ref().is_none_or(Vec::is_empty) {
            return Finding::new("the agent has declared no tools: set `agent_allowed_tools` in the context");
        }
        let is = if passed { "is" } else { "is not" };
        Finding::new(format!(
            "{} {is} among the agent's declared tools",
            json::excerpt(&check.step.step_name)
        ))
    }
}
