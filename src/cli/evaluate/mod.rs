//! `pathwarden evaluate`.

mod question;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use serde_json::{Value, json};

use self::question::CallArgs;
use super::{exit_code, offline};
use crate::decider::{Admission, Recorded, key_of};
use crate::files::event::Question;
use crate::files::input;
use crate::files::trace::{Entry, Trace};
use crate::model::json::printable;
use crate::model::{Behavior, Error, EvalContext, EvalResult, Object};
use crate::offline::Offline;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A Behavior, a body for POST /evaluate, or an openagentpolicy event, as JSON or YAML; `-` is standard input
    #[arg(default_value = "-", conflicts_with = "tool")]
    file: PathBuf,
    /// The same as FILE
    #[arg(long, value_name = "FILE", conflicts_with_all = ["file", "tool"])]
    event: Option<PathBuf>,
    /// An EvalContext, for a step that brings none
    #[arg(long, value_name = "FILE")]
    context: Option<PathBuf>,
    /// Steps to record first, and registrations, as `replay` reads them
    #[arg(long, value_name = "TRACE")]
    history: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    call: CallArgs,
    #[command(flatten)]
    offline: offline::Args,
}

struct Answer {
    result: EvalResult,
    explanation: String,
    /// The tool's result, if a policy redacts it.
    output: Option<Object>,
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let mut offline = args.offline.start()?;
    let context = input::context(args.context.as_deref())?;
    let mut latest = None;
    if let Some(path) = &args.history {
        let mut trace = Trace::open(path, offline.decider.settings().limits)?;
        while let Some(entry) = trace.next()? {
            let added = add_to_history(&mut offline, entry, &context);
            latest = added.map_err(|error| trace.lines.error_at_line(error))?.or(latest);
        }
    }
    // A call that names no agent or task continues the history.
    let (agent, task) = latest.map(|step| (step.agent_id, step.task_id)).unzip();
    let agent = agent.or(context.agent_id.clone()).or(args.offline.policies.configured()?.default_agent_id);
    let task = task.or(context.task_id.clone());
    let file = args.event.as_ref().unwrap_or(&args.file);
    let Question { step, context, has_run } = args.call.question(file, agent, task, context)?;
    offline.imply_start(&step, &context)?;

    let answer = if has_run {
        let version = offline.decider.policies().version.clone();
        let Recorded { result, output, .. } = offline.record(&step, &context)?;
        let result = result.unwrap_or_else(|| EvalResult::new(0.0, Default::default(), version));
        Answer { explanation: explain_completed(&step.step_name, &result), result, output }
    } else {
        let evaluated = offline.evaluate(&step, &context, Admission::None, true)?;
        Answer {
            result: evaluated.result,
            explanation: evaluated.explanation.unwrap_or_default(),
            output: None,
        }
    };
    answer.print(args.json)?;
    Ok(exit_code(answer.is_restrictive()))
}

/// Makes one entry of the history have happened. Returns it if it is a step.
fn add_to_history(
    offline: &mut Offline,
    (entry, own): (Entry, Option<EvalContext>),
    default: &EvalContext,
) -> Result<Option<Box<Behavior>>, Error> {
    match entry {
        Entry::Step { step, reuses_task } => {
            if reuses_task {
                offline.end_task(key_of(&step))?;
            }
            let context = own.unwrap_or_default();
            offline.imply_start(&step, &context)?;
            offline.record(&step, &context).map(|_| Some(step))
        }
        Entry::Registration(agent_data) => {
            offline.register(&agent_data, own.as_ref().unwrap_or(default)).map(|_| None)
        }
    }
}

fn explain_completed(tool: &str, result: &EvalResult) -> String {
    let line = |policy: &crate::model::PolicyResult| {
        let reason = policy.reason().map(|reason| format!(": {}", printable(reason))).unwrap_or_default();
        let shadow = if policy.shadow { " (shadow)" } else { "" };
        format!(
            "  {}{shadow} {}{reason}\n",
            printable(&policy.name),
            policy.effect.as_deref().unwrap_or_default()
        )
    };
    let lines: String = result.policies.iter().map(line).collect();
    format!(
        "After the call of \"{}\":\n{lines}→ action={} (risk_score={:.2})\n",
        printable(tool),
        result.action,
        result.risk_score
    )
}

impl Answer {
    /// A path policy's warning is not: it only adds to a score.
    fn is_restrictive(&self) -> bool {
        let result = &self.result;
        result.blocked
            || result.obligation.is_some()
            || self.output.is_some()
            || result.violations().any(|policy| policy.effect.is_some())
    }

    fn print(&self, as_json: bool) -> anyhow::Result<()> {
        let mut out = io::stdout().lock();
        if as_json {
            let mut whole: Object = serde_json::from_value(json!(self.result))?;
            whole.insert("explanation".into(), self.explanation.as_str().into());
            whole.extend(self.output.clone().map(|output| ("output".into(), output.into())));
            return Ok(writeln!(out, "{:#}", Value::from(whole))?);
        }
        write!(out, "{}", self.explanation)?;
        if let Some(call) = &self.result.obligation {
            writeln!(
                out,
                "→ call instead: {} {}",
                printable(&call.step_name),
                printable(&json!(call.input).to_string())
            )?;
        }
        if let Some(output) = &self.output {
            writeln!(out, "→ redacted result: {}", printable(&json!(output).to_string()))?;
        }
        Ok(())
    }
}
