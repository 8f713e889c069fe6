//! Compiles English policies, by the grammar, by a model, or by both.

use std::path::PathBuf;

use anyhow::{Context, bail};
use serde::Serialize;
use serde_json::Value;

use super::model::Model;
use crate::actors::policy_files::{self, Location};
use crate::document::{Node, Position, Problem, Table};
use crate::policy::openagentpolicy::english::{self, Compilation, Status};
use crate::policy::openagentpolicy::{self, Compiler};
use crate::policy::{Format, Inventory, Loader};

#[derive(Serialize)]
pub(crate) struct Outcome {
    pub policy_id: Value,
    #[serde(flatten)]
    pub compilation: Compilation,
}

pub(crate) struct EnglishCompiler<'a> {
    pub loader: &'a Loader,
    pub inventory: &'a Inventory,
    pub mode: Compiler,
    pub model: Model,
    /// Is told why a model's draft was set aside for the grammar's result.
    pub on_fallback: fn(&str),
}

/// The openagentpolicy documents in `paths`. A directory may hold other files as well.
pub(crate) fn documents(loader: &Loader, paths: &[PathBuf]) -> anyhow::Result<Vec<(String, Node)>> {
    let mut found = Vec::new();
    for path in paths {
        for file in policy_files::list(path)? {
            for (name, mut document) in Location::of(&file).documents(loader)? {
                if Format::of(&document) == Format::OpenAgentPolicy {
                    document.reread_as_yaml_1_1();
                    found.push((name, document));
                } else if file == *path {
                    bail!("{name} holds no openagentpolicy policy");
                }
            }
        }
    }
    Some(found).filter(|found| !found.is_empty()).context("no openagentpolicy policy is found")
}

impl EnglishCompiler<'_> {
    pub fn document(&self, document: &Node) -> Result<Vec<Outcome>, Problem> {
        let (policies, shadow) = openagentpolicy::contents(document)?;
        let outcome = |node: &Node| {
            let table = node.table("a policy")?;
            let mut compilation = match openagentpolicy::is_english(table)? {
                true => self.english(table)?,
                false => Compilation::of(node.to_json()),
            };
            if let Some(Value::Object(policy)) = compilation.compiled_policy.as_mut().filter(|_| shadow) {
                policy.insert("mode".into(), "shadow".into());
            }
            Ok(Outcome {
                policy_id: node.get("id").map(Node::to_json).into(),
                compilation: self.if_it_loads(compilation),
            })
        };
        policies.iter().map(outcome).collect()
    }

    fn english(&self, policy: Table<'_>) -> Result<Compilation, Problem> {
        let by_grammar = english::compile(policy, self.inventory)?;
        if self.mode == Compiler::RuleBased {
            return Ok(by_grammar);
        }
        let by_model = match self.model.draft(&policy.to_json().into(), self.inventory) {
            Ok(draft) => english::judge_draft(self.loader, policy, &draft, &by_grammar),
            Err(error) => Compilation::failed(
                Status::NeedsReview,
                vec![format!("the model gave no draft: {error:#}")],
                "",
            ),
        };
        let offers_more = by_grammar.status != Status::Compiled && by_model.candidate_policy.is_some();
        if self.mode == Compiler::Ai || offers_more {
            return Ok(by_model);
        }
        if let Some(error) = by_model.errors.first() {
            (self.on_fallback)(error);
        }
        Ok(by_grammar)
    }

    /// Hints and structured policies can be wrong in ways that only the loader sees.
    fn if_it_loads(&self, compilation: Compilation) -> Compilation {
        let load =
            |policy| openagentpolicy::load(self.loader, "", Node::from_json(policy, Position::START)).err();
        let Some(failure) = compilation.compiled_policy.as_ref().and_then(load) else { return compilation };
        let fix = failure.errors.iter().find_map(|error| error.help.clone()).unwrap_or_default();
        Compilation::failed(
            Status::NotEnforceable,
            failure.errors.into_iter().map(|error| error.message).collect(),
            &fix,
        )
    }
}
