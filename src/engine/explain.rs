//! A decision as text for a person.

use std::fmt::Write;

use crate::model::EvalResult;
use crate::model::json::printable;
use crate::policy::LabelSource;
use crate::rules::Trace;

/// What was judged.
pub(crate) struct Topic {
    pub title: String,
    /// Its labels, in order of their sources.
    pub origins: Vec<(String, LabelSource)>,
}

impl Topic {
    pub fn unlabelled(title: &str) -> Self {
        Self { title: title.into(), origins: Vec::new() }
    }
}

/// A line for each source of labels.
fn write_origins(origins: &[(String, LabelSource)], out: &mut String) {
    for group in origins.chunk_by(|one, other| one.1 == other.1) {
        let source = match group.first() {
            Some((_, LabelSource::Inventory)) => "the inventory",
            Some((_, LabelSource::BuiltIn)) => "a built-in inventory",
            Some((_, LabelSource::Guess)) => "a guess",
            Some((_, LabelSource::Caller)) | None => "the caller",
        };
        let names: Vec<_> = group.iter().map(|(name, _)| printable(name)).collect();
        let _ = writeln!(out, "  labels from {source}: {}", names.join(", "));
    }
}

fn mark(passed: bool) -> char {
    if passed { '✓' } else { '✗' }
}

/// A compound's conditions, a line each; empty for any other rule.
pub(super) fn tree(trace: &Trace<'_>) -> String {
    fn branch(trace: &Trace<'_>, depth: usize, out: &mut String) {
        let _ =
            writeln!(out, "{:1$}{2} {3}", "", 4 + 2 * depth, mark(trace.passed), printable(trace.label()));
        trace.children.iter().for_each(|child| branch(child, depth + 1, out));
    }
    let mut out = String::new();
    if !trace.children.is_empty() {
        branch(trace, 1, &mut out);
    }
    out
}

pub(super) fn render(subject: &Topic, result: &EvalResult, trees: &[String]) -> String {
    let count = result.policies.len();
    let mut out = format!(
        "Evaluated {count} {} for {}:\n",
        if count == 1 { "policy" } else { "policies" },
        printable(&subject.title)
    );
    write_origins(&subject.origins, &mut out);
    for (index, policy) in result.policies.iter().enumerate() {
        let outcome = match policy.effect.as_deref() {
            Some(effect) => effect,
            None if policy.violated => "FAILED",
            None => "passed",
        };
        let shadow = if policy.shadow { ", shadow" } else { "" };
        let _ = write!(
            out,
            "  {} {} ({}{shadow}) {outcome}",
            mark(!policy.violated),
            printable(&policy.name),
            policy.severity
        );
        if let Some(reason) = policy.reason() {
            let _ = write!(out, ": {}", printable(reason));
        }
        out.push('\n');
        out.extend(trees.get(index).map(String::as_str));
    }
    let _ = writeln!(out, "→ action={} (risk_score={:.2})", result.action, result.risk_score);
    out
}
