//! Lists the decisions that would change as they are found, and totals them by policy.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde_json::json;

use super::compare::Comparison;
use crate::audit::{Place, Summary, safe_json};
use crate::model::json::{excerpt, printable};
use crate::model::{Named, Object};

/// A log names any number of policies.
const MAX_POLICIES: usize = 20_000;
const UNKNOWN: &str = "unknown";

#[derive(Default)]
pub(crate) struct Report {
    as_json: bool,
    pub unchanged: u64,
    pub changed: u64,
    pub unknown: u64,
    /// For each policy, how many decisions go from one result to another.
    by_policy: BTreeMap<String, BTreeMap<(&'static str, &'static str), u64>>,
}

impl Report {
    pub fn new(as_json: bool) -> Self {
        Self { as_json, ..Self::default() }
    }

    pub fn total(&self) -> u64 {
        self.unchanged + self.changed + self.unknown
    }

    pub fn list(
        &mut self,
        out: &mut impl Write,
        place: &Place,
        line: &Summary,
        found: &Comparison,
    ) -> io::Result<()> {
        let (was, now) = (found.was.name(), found.now.map_or(UNKNOWN, Named::name));
        *if found.now.is_some() { &mut self.changed } else { &mut self.unknown } += 1;
        for name in found.policies.keys() {
            if self.by_policy.len() < MAX_POLICIES || self.by_policy.contains_key(name) {
                *self.by_policy.entry(name.clone()).or_default().entry((was, now)).or_default() += 1;
            }
        }
        if self.as_json {
            let policies: Vec<_> =
                found.policies.iter().map(|(name, reason)| json!({"name": name, "reason": reason})).collect();
            let row = json!({
                "file": place.file, "line": place.line, "seq": line.seq, "timestamp": line.timestamp,
                "agent_id": line.agent_id, "task_id": line.task_id, "resource": line.resource,
                "was": was, "now": now, "policies": policies,
            });
            return writeln!(out, "{}", safe_json(&row.to_string()));
        }
        let names =
            [&line.agent_id, &line.task_id, &line.resource].into_iter().flatten().map(|name| excerpt(name));
        let (time, subject) = (line.timestamp.format("%F %T"), names.collect::<Vec<_>>().join(" / "));
        writeln!(out, "{was} → {now}  {}  ({time}, {place})", printable(&subject))?;
        found
            .policies
            .iter()
            .try_for_each(|(name, reason)| writeln!(out, "    {}: {}", printable(name), printable(reason)))
    }

    pub fn summarise(&self, out: &mut impl Write) -> io::Result<()> {
        let (total, Self { unchanged, changed, unknown, .. }) = (self.total(), self);
        if self.as_json {
            let by_policy = self.by_policy.iter().map(|(name, counts)| {
                let counts =
                    counts.iter().map(|((was, now), count)| json!({"was": was, "now": now, "count": count}));
                (name.clone(), counts.collect())
            });
            let totals = json!({
                "decisions": total, "unchanged": unchanged, "changed": changed, "unknown": unknown,
                "by_policy": by_policy.collect::<Object>(),
            });
            return writeln!(out, "{}", safe_json(&totals.to_string()));
        }
        if total == *unchanged {
            return writeln!(out, "No change in {total} decisions.");
        }
        writeln!(out, "\nBy policy:")?;
        for (name, counts) in &self.by_policy {
            writeln!(out, "  {}", printable(name))?;
            counts.iter().try_for_each(|((was, now), count)| writeln!(out, "  {count:>8}  {was} → {now}"))?;
        }
        write!(out, "\n{changed} of {total} decisions would change")?;
        if *unknown > 0 { writeln!(out, "; {unknown} unknown.") } else { writeln!(out, ".") }
    }
}
