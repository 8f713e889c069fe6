//! The results of a run, as text and as JSON.

use std::collections::{HashMap, HashSet};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::{Value, json};

use super::expectation::{Expectation, Observed, Outcome};
use crate::model::json::printable;
use crate::policy::Policies;

#[derive(Default)]
pub(crate) struct CaseReport {
    pub id: String,
    pub description: Option<String>,
    /// The line of the case or, if it failed, of the step that did.
    pub line: u32,
    pub failure: Option<String>,
    pub triggered: HashSet<Arc<str>>,
    // These four are of the last expectation that was checked.
    pub expected: Option<Outcome>,
    pub actual: Option<Outcome>,
    pub expected_rule: Option<String>,
    pub actual_rule: Option<Arc<str>>,
}

impl CaseReport {
    pub fn note(&mut self, expectation: &Expectation, observed: &Observed) {
        let deciding = observed.triggered().min_by_key(|policy| std::cmp::Reverse(policy.severity));
        (self.expected, self.actual) = (expectation.outcome, Some(observed.outcome()));
        self.expected_rule.clone_from(&expectation.rule);
        self.actual_rule = deciding.map(|policy| Arc::clone(&policy.name));
    }
}

pub(crate) struct SuiteReport {
    pub name: String,
    pub file: String,
    pub cases: Vec<CaseReport>,
}

impl SuiteReport {
    pub fn failed(&self) -> usize {
        self.cases.iter().filter(|case| case.failure.is_some()).count()
    }
}

/// Which policies some case has triggered, over all suites.
#[derive(Default)]
pub(crate) struct Coverage {
    /// Each policy's source and name, in load order.
    policies: Vec<(PathBuf, Arc<str>)>,
    triggered: HashMap<(PathBuf, Arc<str>), bool>,
}

impl Coverage {
    pub fn add(&mut self, policies: &Policies, cases: &[CaseReport]) {
        let names: HashSet<_> = cases.iter().flat_map(|case| &case.triggered).collect();
        for listing in policies.listings().filter(|listing| listing.enabled) {
            // Two suites may reach one file by different paths.
            let source = Path::new(&*listing.source);
            let key = (source.canonicalize().unwrap_or_else(|_| source.into()), Arc::clone(&listing.name));
            if !self.triggered.contains_key(&key) {
                self.policies.push(key.clone());
            }
            *self.triggered.entry(key).or_default() |= names.contains(&listing.name);
        }
    }

    pub fn untriggered(&self) -> impl Iterator<Item = &str> {
        self.policies.iter().filter(|key| self.triggered.get(key) == Some(&false)).map(|(_, name)| &**name)
    }
}

#[derive(Default)]
pub(crate) struct Report {
    pub suites: Vec<SuiteReport>,
    pub coverage: Coverage,
}

impl Report {
    pub fn total(&self) -> usize {
        self.suites.iter().map(|suite| suite.cases.len()).sum()
    }

    pub fn failed(&self) -> usize {
        self.suites.iter().map(SuiteReport::failed).sum()
    }

    fn cases(&self) -> impl Iterator<Item = (&str, &CaseReport)> {
        self.suites.iter().flat_map(|suite| suite.cases.iter().map(|case| (suite.file.as_str(), case)))
    }

    pub fn to_json(&self) -> Value {
        let result = |(file, case): (&str, &CaseReport)| {
            json!({
                "id": case.id, "description": case.description, "file": file, "line": case.line,
                "passed": case.failure.is_none(), "expected": case.expected, "actual": case.actual,
                "expected_rule": case.expected_rule, "actual_rule": case.actual_rule,
                "failure_reason": case.failure,
            })
        };
        json!({
            "results": self.cases().map(result).collect::<Value>(),
            "total": self.total(),
            "passed": self.total() - self.failed(),
            "failed": self.failed(),
            "untriggered": self.coverage.untriggered().collect::<Value>(),
        })
    }

    pub fn print(&self, out: &mut dyn Write, verbose: bool) -> io::Result<()> {
        for (file, case) in self.cases() {
            let (id, file, line) = (printable(&case.id), printable(file), case.line);
            match &case.failure {
                Some(why) => writeln!(out, "FAIL  {id} ({file}:{line})\n      {}", printable(why))?,
                None if verbose => writeln!(out, "PASS  {id}")?,
                None => {}
            }
        }
        for name in self.coverage.untriggered() {
            writeln!(out, "never triggered: {}", printable(name))?;
        }
        let (total, failed) = (self.total(), self.failed());
        writeln!(out, "{} passed, {failed} failed, {total} in all", total - failed)
    }
}
