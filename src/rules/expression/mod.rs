//! The rule that is written in CEL.

mod arguments;
mod meter;
mod program;

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use cel::ExecutionError;
use meter::Meter;
use program::Program;
use serde_json::{Value, json};

use super::registry::{ParamKind, RuleSpec};
use super::{Check, Compiler, Condition, Finding, Node, Undecided};
use crate::document::{self, Problem, Table};
use crate::model::classification;
use crate::model::{Behavior, Dialect, Named, Object, PolicyScope, json};

pub(super) fn rules() -> Vec<RuleSpec> {
    vec![
        RuleSpec::new("expression", "The CEL expression is true.", build)
            .in_both_scopes()
            .required(
                "expression",
                ParamKind::Text,
                "CEL over `step` (at registration, `agent`), `context` and `now`.",
            )
            .target_types(false)
            .target_verb()
            .target_filter()
            .example(json!({"expression": "!has(step.input.amount) || step.input.amount <= 500"})),
    ]
}

fn build(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Node, Problem> {
    let source = params.required("expression", document::Node::text)?;
    let for_steps = compiler.scope() == PolicyScope::StepExecution;
    let program = Program::compile(source, if for_steps { "step" } else { "agent" }).map_err(|cause| {
        Problem::new(params.position_of("expression"), format!("the expression does not compile: {cause}"))
    })?;
    let condition = Expression { source: source.trim().into(), program };
    match params.entries.iter().find(|entry| entry.key != "expression") {
        None => Ok(Node::leaf(condition)),
        Some(_) if for_steps => Ok(Node::targeted(compiler.optional_target(params)?, condition)),
        Some(entry) => Err(Problem::new(entry.key_at, "a registration is no step, so it has no target")),
    }
}

/// A whole number is an `int` however it was written, since gRPC sends every number as a double.
fn convert(value: &Value) -> cel::Value {
    match value {
        Value::Null => cel::Value::Null,
        Value::Bool(flag) => cel::Value::Bool(*flag),
        Value::Number(number) => {
            match json::whole(number).map(|whole| (i64::try_from(whole), u64::try_from(whole))) {
                Some((Ok(whole), _)) => cel::Value::Int(whole),
                Some((_, Ok(whole))) => cel::Value::UInt(whole),
                _ => cel::Value::Float(number.as_f64().unwrap_or(f64::NAN)),
            }
        }
        Value::String(text) => text.as_str().into(),
        Value::Array(items) => cel::Value::List(Arc::new(items.iter().map(convert).collect())),
        Value::Object(members) => convert_object(Some(members)),
    }
}

fn convert_object(object: Option<&Object>) -> cel::Value {
    let members = object.into_iter().flatten().map(|(key, value)| (key.as_str(), convert(value)));
    members.collect::<HashMap<_, _>>().into()
}

/// A command that was sent in the current dialect's shape is also found at `exec.command`.
fn convert_properties(step: &Behavior) -> cel::Value {
    let Some(command) = step.command_for(Dialect::Earlier) else {
        return convert_object(step.properties.as_ref());
    };
    let mut properties = step.properties.clone().unwrap_or_default();
    json::fill(&mut properties, &Object::from_iter([("exec".into(), json!({"command": command}))]));
    convert_object(Some(&properties))
}

struct Expression {
    source: String,
    program: Program,
}

impl Expression {
    /// Only the members that the expression names are converted.
    fn step(&self, check: &Check<'_>) -> cel::Value {
        let step = check.step;
        let member = |name: &str| match name {
            "agent_id" => step.agent_id.as_str().into(),
            "task_id" => step.task_id.as_str().into(),
            "step_type" => step.step_type.name().into(),
            "step_name" => step.step_name.as_str().into(),
            "scope" => step.step_type.scope().into(),
            "verb" => check.kind.verb.map_or("", Named::name).into(),
            "input" => convert_object(step.input.as_ref()),
            "properties" => convert_properties(step),
            _ => convert_object(step.meta.as_ref()),
        };
        let named = program::STEP_MEMBERS.iter().filter(|name| self.program.reads("step", name));
        named.map(|&name| (name, member(name))).collect::<HashMap<_, _>>().into()
    }

    /// Letter case means nothing in a risk classification, so it is spelt as the expression spells it.
    fn context(&self, check: &Check<'_>) -> cel::Value {
        let mut context = serde_json::to_value(check.context).unwrap_or_default();
        if let (Some(given), Some(own)) =
            (check.context.classification(), context.get_mut("risk_classification"))
        {
            let literal = self.source.split(['\'', '"']).find(|text| classification::same(text, given));
            *own = literal.unwrap_or(given).into();
        }
        convert(&context)
    }

    fn run(&self, check: &Check<'_>, meter: &Arc<Meter>) -> Result<cel::Value, ExecutionError> {
        let mut context = meter.context(&self.program.patterns)?;
        for name in self.program.variables() {
            let value = match name {
                "step" => self.step(check),
                "agent" => convert_object(check.agent_data),
                "now" => cel::Value::Timestamp(check.now.fixed_offset()),
                _ => self.context(check),
            };
            context.add_variable_from_value(name, value);
        }
        context.resolve(&self.program.tree)
    }

    /// Describes the error without the interpreter's message, which may quote argument values.
    fn cause(&self, error: &ExecutionError) -> String {
        match error {
            ExecutionError::NoSuchKey(key) if self.source.contains(key.as_str()) => {
                format!("`{}` is missing", json::excerpt(key))
            }
            ExecutionError::NoSuchKey(_) | ExecutionError::IndexOutOfBounds(_) => {
                "a key or an item is missing".into()
            }
            ExecutionError::NoSuchOverload(overload) => overload.to_string(),
            ExecutionError::DivisionByZero(_) | ExecutionError::RemainderByZero(_) => {
                "it divides by zero".into()
            }
            ExecutionError::FunctionError { function, .. } if function == arguments::AMBIGUOUS => {
                "the tool may read an argument as another type".into()
            }
            ExecutionError::Overflow(..) => "a number overflows".into(),
            _ => "a value has the wrong type or form".into(),
        }
    }
}

impl Condition for Expression {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        let meter = Arc::new(Meter::default());
        let cause = match catch_unwind(AssertUnwindSafe(|| self.run(check, &meter))) {
            // `||` and `exists` can swallow the meter's error.
            _ if meter.is_spent() => "it costs too much on this input".into(),
            Ok(Ok(cel::Value::Bool(passed))) => return Ok(passed),
            Ok(Ok(_)) => "its result is neither true nor false".into(),
            Ok(Err(error)) => self.cause(&error),
            Err(_) => "the interpreter gave up".into(),
        };
        Err(Undecided::new(format!("`{}` cannot be evaluated: {cause}", json::excerpt(&self.source))))
    }

    fn describe(&self, _: &Check<'_>, passed: bool) -> Finding {
        Finding::new(format!("`{}` is {passed}", json::excerpt(&self.source)))
    }
}
