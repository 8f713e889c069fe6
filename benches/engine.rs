//! Times one decision through the library. After `cargo bench --`, names choose cases, and
//! `--json` prints nanoseconds as JSON.

mod timing;
mod workload;

use std::hint::black_box;

use pathwarden::{Action, Behavior, Engine, EvalContext, Loader, Policies};
use serde_json::{Value, json};
use workload::Workload;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Fallible<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

struct Bench {
    start: Option<Behavior>,
    history: Vec<Behavior>,
    intended: Behavior,
    context: EvalContext,
}

impl Bench {
    /// With the workload's policies.
    fn of(workload: Workload) -> Fallible<(Self, Policies)> {
        let bench = Self {
            start: serde_json::from_value(workload.start.into())?,
            history: serde_json::from_value(workload.history_cycle.into())?,
            intended: serde_json::from_value(workload.intended)?,
            context: serde_json::from_value(workload.context)?,
        };
        Ok((bench, Loader::new().load("policies.json", std::fs::read(workload.policies)?)?))
    }

    fn engine(&self, policies: &Policies, steps: usize) -> Fallible<Engine> {
        let engine = Engine::new(policies.clone());
        self.start
            .iter()
            .chain(self.history.iter().cycle())
            .take(steps)
            .try_for_each(|step| engine.record(step).map(drop))?;
        Ok(engine)
    }

    /// The intended step, aimed at a host that is not allowed.
    fn blocked(&self, policies: &Policies) -> Fallible<timing::Case<'_>> {
        let engine = self.engine(policies, 20)?;
        let stray = self.intended.clone().with_property("target", json!({"host": "stray.test"}));
        let decide = move || engine.evaluate(black_box(&stray), &self.context);
        if !decide()?.blocked {
            return Err("blocked: the step is not blocked".into());
        }
        Ok(("20 steps, blocked".into(), Box::new(move || drop(black_box(decide())))))
    }

    fn case(
        &self,
        name: &str,
        policies: &Policies,
        steps: usize,
        violations_only: bool,
    ) -> Fallible<timing::Case<'_>> {
        let engine = self.engine(policies, steps)?;
        let evaluate = if violations_only { Engine::evaluate_violations } else { Engine::evaluate };
        let decide = move || evaluate(&engine, black_box(&self.intended), &self.context);
        if decide()?.action != Action::Allow {
            return Err(format!("{name}: the intended step is not allowed").into());
        }
        Ok((name.into(), Box::new(move || drop(black_box(decide())))))
    }
}

/// Policies that cannot concern the intended step: a third are for other agents, a third for other
/// kinds of step, and a third for another classification.
fn irrelevant(count: usize) -> Value {
    let policy = |number: usize| {
        let target = if number % 3 == 1 { "step.exec" } else { "step.resource" };
        json!({
            "name": format!("other {number}"), "scope": "step_execution", "rule_type": "tainted_path_block",
            "agent_id": number.is_multiple_of(3).then(|| format!("agent {number}")),
            "risk_classification": (number % 3 == 2).then_some("high"),
            "params": {"taint_step_type": "step.resource", "taint_property_filter": {"data.label": number}, "target_step_types": [target]},
        })
    };
    (0..count).map(policy).collect()
}

/// The rules that follow values, after `steps` steps of which no two have the same values.
fn values(loader: &Loader, steps: usize) -> Fallible<timing::Case<'static>> {
    let step = |n: usize| {
        let (step_type, verb, trust) = match n % 4 {
            0 => ("step.message", Some("GET"), "user"),
            1 => ("step.resource", Some("GET"), "external"),
            2 => ("step.resource", Some("POST"), "internal"),
            _ => ("step.gate", None, "internal"),
        };
        serde_json::from_value::<Behavior>(json!({
            "agent_id": "a", "task_id": "t", "step_type": step_type, "verb": verb, "step_name": "tool",
            "properties": {"target": {"trust": trust}, "guard": {"result": "pass"}},
            "input": {"order": n, "amount": 25, "to": format!("payee{n}@corp.example"), "note": "See https://corp.example/terms"},
            "output": {"text": format!("Invoice {n} of client{n}@mail.example is at https://site{n}.example/i/{n}")},
        }))
    };
    let engine = Engine::new(loader.load("values.yaml", include_str!("policies/values.yaml"))?);
    for n in 0..steps {
        engine.record(&step(n)?)?;
    }
    let (intended, context) = (step(steps + 2)?.with_input("order", steps - 1), EvalContext::default());
    let decide = move || engine.evaluate(black_box(&intended), &context);
    if decide()?.action != Action::Allow {
        return Err("values: the intended step is not allowed".into());
    }
    Ok((format!("values, {steps} steps"), Box::new(move || drop(black_box(decide())))))
}

/// A decision of the pack `prompt-injection` after `count` pages of 50 kB, no two of them alike.
fn pages(loader: &Loader, count: usize) -> Fallible<timing::Case<'static>> {
    let step = |rest: Value| {
        let mut step =
            json!({"agent_id": "a", "task_id": "t", "step_type": "step.resource", "step_name": "tool"});
        step.as_object_mut()
            .into_iter()
            .for_each(|step| step.extend(rest.as_object().cloned().unwrap_or_default()));
        serde_json::from_value::<Behavior>(step)
    };
    let engine = Engine::new(loader.load("pack.yaml", include_str!("../packs/prompt-injection.yaml"))?);
    for page in 0..count {
        let word = |place: usize| format!("w{:x}z ", (page * 7_001 + place).pow(2) % 100_003);
        engine.record(&step(
            json!({"verb": "GET", "output": {"text": String::from_iter((0..7_000).map(word))}}),
        )?)?;
    }
    let target = json!({"target": {"ids": ["kim@corp.example"]}});
    let intended = step(
        json!({"verb": "POST", "properties": target, "input": {"note": "The order of last week has now been sent"}}),
    )?;
    let decide = move || drop(black_box(engine.evaluate(black_box(&intended), &EvalContext::default())));
    Ok((format!("{count} pages"), Box::new(decide)))
}

fn main() -> Fallible<()> {
    let ((bench, ten), loader) = (Bench::of(Workload::load()?)?, Loader::new());
    let (current, current_ten) = Bench::of(Workload::current()?)?;
    let thousand = ten.clone().and(loader.load("irrelevant.json", irrelevant(990).to_string())?);

    let mut cases = Vec::new();
    for steps in [0, 20, 1_000, 10_000] {
        cases.push(bench.case(&format!("{steps} steps"), &ten, steps, false)?);
    }
    for steps in [20, 10_000] {
        cases.push(current.case(&format!("current, {steps} steps"), &current_ten, steps, false)?);
    }
    cases.push(bench.blocked(&ten)?);
    cases.push(bench.case("10 policies, violations only", &ten, 20, true)?);
    cases.push(bench.case("1000 policies, violations only", &thousand, 20, true)?);
    for (name, text) in [
        ("exact", include_str!("policies/exact.yaml")),
        ("patterns", include_str!("policies/patterns.yaml")),
        ("stateless", include_str!("policies/stateless.yaml")),
    ] {
        cases.push(bench.case(name, &loader.load(name, text)?, 20, false)?);
    }
    if cfg!(feature = "cel") {
        cases.extend([values(&loader, 100)?, values(&loader, 10_000)?]);
    }
    let wanted: Vec<_> = std::env::args().skip(1).filter(|argument| !argument.starts_with("--")).collect();
    for count in [10, 1_000] {
        if wanted.is_empty() || wanted.contains(&format!("{count} pages")) {
            cases.push(pages(&loader, count)?);
        }
    }
    cases.retain(|(name, _)| wanted.is_empty() || wanted.contains(name));

    let medians = timing::medians(&cases);
    if std::env::args().any(|argument| argument == "--json") {
        println!("{}", Value::from(medians));
        return Ok(());
    }
    let nanoseconds = |name: &str| medians.get(name).and_then(Value::as_f64).unwrap_or(f64::NAN);
    println!("{:<42} {:>10} {:>14}", "one decision", "median", "× 20 steps");
    for name in medians.keys() {
        println!(
            "{name:<42} {:>7.0} ns {:>14.2}",
            nanoseconds(name),
            nanoseconds(name) / nanoseconds("20 steps")
        );
    }
    Ok(())
}
