//! Counts what a log holds.

use std::collections::{BTreeMap, HashMap};
use std::fmt;

use serde_json::{Value, json};

use super::text::{self, grouped};
use super::{Kind, Outcome, Summary};
use crate::model::json::{excerpt, printable};
use crate::model::{Named, Object, Time, Unreported};

/// Agents choose these names, so there may be any number of them.
const MAX_NAMES: usize = 20_000;
const OTHERS: &str = "(all further names)";
const TOP: usize = 10;

#[derive(Default)]
pub(super) struct Ranking(HashMap<String, u64>);

impl Ranking {
    fn add(&mut self, name: &str) {
        let name = excerpt(name);
        match self.0.get_mut(name.as_ref()) {
            Some(count) => *count += 1,
            None => {
                let name = if self.0.len() < MAX_NAMES { name.into_owned() } else { OTHERS.into() };
                *self.0.entry(name).or_default() += 1;
            }
        }
    }

    pub fn top(&self) -> Vec<(&str, u64)> {
        let mut all: Vec<_> = self.0.iter().map(|(name, count)| (name.as_str(), *count)).collect();
        all.sort_unstable_by_key(|&(name, count)| (std::cmp::Reverse(count), name));
        all.truncate(TOP);
        all
    }
}

/// Resources and agents are counted by decision.
#[derive(Default)]
pub(crate) struct Stats {
    events: BTreeMap<(Kind, Option<Unreported>), u64>,
    outcomes: BTreeMap<Outcome, u64>,
    pub(super) period: Option<(Time, Time)>,
    pub(super) dropped: u64,
    resources: Ranking,
    agents: Ranking,
    pub(super) policies: Ranking,
    pub(super) shadow_policies: Ranking,
}

impl Stats {
    pub fn add(&mut self, line: &Summary) {
        *self.events.entry((line.event, line.unreported)).or_default() += 1;
        let (first, last) = self.period.unwrap_or((line.timestamp, line.timestamp));
        self.period = Some((first.min(line.timestamp), last.max(line.timestamp)));
        if line.event == Kind::Gap {
            self.dropped = self.dropped.saturating_add(line.count.unwrap_or(0));
        }
        for policy in line.policies.iter().filter(|policy| policy.violated && !line.repeated) {
            if policy.shadow { &mut self.shadow_policies } else { &mut self.policies }.add(&policy.name);
        }
        let Some(outcome) = line.outcome else { return };
        *self.outcomes.entry(outcome).or_default() += 1;
        line.resource.iter().for_each(|name| self.resources.add(name));
        line.agent_id.iter().for_each(|name| self.agents.add(name));
        // Kvlar names only the rule that decided.
        if line.policies.is_empty() && outcome.blocks() {
            line.matched_rule.iter().for_each(|name| self.policies.add(name));
        }
    }

    pub(super) fn outcomes(&self) -> impl Iterator<Item = (Outcome, u64)> {
        Outcome::ALL.iter().map(|outcome| (*outcome, self.outcomes.get(outcome).copied().unwrap_or(0)))
    }

    fn events(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.events.iter().map(|((kind, unreported), count)| (kind.label(*unreported), *count))
    }

    pub(super) fn decisions(&self) -> u64 {
        self.outcomes.values().sum()
    }

    pub fn to_json(&self) -> String {
        let top = |ranking: &Ranking| -> Value {
            ranking.top().into_iter().map(|(name, count)| json!({"name": name, "count": count})).collect()
        };
        let stats = json!({
            "events": self.events.values().sum::<u64>(),
            "decisions": self.decisions(),
            "dropped": self.dropped,
            "first": self.period.map(|(first, _)| first),
            "last": self.period.map(|(_, last)| last),
            "outcomes": self.outcomes().map(|(outcome, count)| (outcome.to_string(), count.into())).collect::<Object>(),
            "by_event": self.events().map(|(label, count)| (label.into(), count.into())).collect::<Object>(),
            "top_resources": top(&self.resources),
            "top_agents": top(&self.agents),
            "top_policies": top(&self.policies),
            "top_shadow_policies": top(&self.shadow_policies),
        });
        text::json(&stats.to_string()).into_owned()
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Audit Log Summary\n─────────────────")?;
        writeln!(f, "Events:    {}", grouped(self.events.values().sum()))?;
        writeln!(f, "Decisions: {}", grouped(self.decisions()))?;
        if self.dropped > 0 {
            writeln!(f, "Dropped:   {}", grouped(self.dropped))?;
        }
        if let Some((first, last)) = self.period {
            writeln!(f, "Period:    {} → {} UTC", first.format("%F %R"), last.format("%F %R"))?;
        }
        writeln!(f, "\nOutcomes:")?;
        for (outcome, count) in self.outcomes() {
            writeln!(f, "  {:<18}{:>10}", format!("{}:", outcome.title()), grouped(count))?;
        }
        let others = self.events().filter(|(label, _)| *label != Kind::Decision.name());
        let tables = [
            ("Top Resources", self.resources.top()),
            ("Top Agents", self.agents.top()),
            ("Top Policies", self.policies.top()),
            ("Top Shadow Policies", self.shadow_policies.top()),
            ("Other Events", others.collect()),
        ];
        for (title, rows) in tables.iter().filter(|(_, rows)| !rows.is_empty()) {
            writeln!(f, "\n{title}:")?;
            let width = rows.iter().map(|(name, _)| printable(name).chars().count()).fold(17, usize::max);
            for (name, count) in rows {
                writeln!(f, "  {:<width$} {:>10}", printable(name), grouped(*count))?;
            }
        }
        Ok(())
    }
}
