//! Times kvlar-core and cedar-policy on the workload's intended step. Prints nanoseconds as JSON.

#[path = "../../timing.rs"]
mod timing;

use std::error::Error;
use std::hint::black_box;

use cedar_policy::{Authorizer, Context, Decision, Entities, PolicySet, Request};
use serde_json::{Value, json};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn kvlar(name: &str, policy: &str, step: &Value) -> Result<timing::Case<'static>, Box<dyn Error>> {
    let mut engine = kvlar_core::Engine::new();
    engine.load_policy_yaml(policy)?;
    let action = kvlar_core::Action::new("tool_call", step["step_name"].as_str().unwrap_or_default(), "desk");
    let arguments = step["input"].as_object().into_iter().flatten();
    let action = arguments.fold(action, |action, (key, value)| action.with_param(key, value.clone()));
    assert_eq!(engine.evaluate(&action).matched_rule(), "rule-10");
    Ok((name.into(), Box::new(move || drop(black_box(engine.evaluate(black_box(&action)))))))
}

fn cedar(step: &Value) -> Result<timing::Case<'static>, Box<dyn Error>> {
    let policies: PolicySet = include_str!("../../policies/stateless.cedar").parse()?;
    let properties = &step["properties"];
    let context = json!({"target": properties["target"], "data": properties["data"], "input": step["input"], "step_name": step["step_name"]});
    let (principal, action, resource) =
        (r#"Agent::"desk""#.parse()?, r#"Action::"call""#.parse()?, r#"Tool::"t""#.parse()?);
    let request = Request::new(principal, action, resource, Context::from_json_value(context, None)?, None)?;
    let (authorizer, entities) = (Authorizer::new(), Entities::empty());
    let decide = move || authorizer.is_authorized(black_box(&request), &policies, &entities);
    assert!(decide().decision() == Decision::Allow && decide().diagnostics().errors().next().is_none());
    Ok(("stateless".into(), Box::new(move || drop(black_box(decide())))))
}

fn main() -> Result<(), Box<dyn Error>> {
    let workload: Value =
        serde_json::from_slice(&std::fs::read(std::env::args().nth(1).ok_or("give workload.json")?)?)?;
    let step = &workload["intended"];
    let cases = [
        kvlar("exact", include_str!("../../policies/exact.yaml"), step)?,
        kvlar("patterns", include_str!("../../policies/patterns.yaml"), step)?,
        cedar(step)?,
    ];
    println!("{}", Value::from(timing::medians(&cases)));
    Ok(())
}
