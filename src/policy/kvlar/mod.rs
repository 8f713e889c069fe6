//! Kvlar files: one list of rules, in which the first match decides.

mod matching;
mod schema;
pub(crate) mod templates;

use std::collections::HashSet;
use std::sync::Arc;

pub(crate) use schema::schema;

use super::manifest::is_shadow;
use super::reading::one_or_many;
use super::tools::lists;
use super::{Effect, Files, LoadError, Loader, Policies, ToolRule, Trigger};
use crate::document::{Diagnostic, Node, Problem, Table};
use crate::model::json::excerpt;
use crate::model::{Object, named};
use crate::rules;

const FILE_KEYS: &[&str] =
    &["name", "description", "version", "extends", "default_outcome", "rules", "mode", "$schema"];
const RULE_KEYS: &[&str] = &["id", "description", "match_on", "effect", "mode"];
const MAX_BASES: usize = 256;
const MAX_EXTENDS_DEPTH: usize = 32;

named! {
    enum Outcome as "effect" {
        Allow = "allow",
        Deny = "deny",
        RequireApproval = "require_approval",
    }
}

named! {
    enum Fallback as "default outcome" {
        Allow = "allow",
        Deny = "deny",
    }
}

pub(super) fn load(
    loader: &Loader,
    file: &str,
    document: &Node,
    files: &mut dyn Files,
) -> Result<Policies, LoadError> {
    let mut reader = Reader {
        loader,
        files,
        loaded: Policies::default(),
        errors: Vec::new(),
        chain: Vec::new(),
        seen: HashSet::new(),
    };
    let header = reader.file(file, document, false);
    let Reader { mut loaded, mut errors, .. } = reader;
    match header {
        Ok((fallback, shadow)) if errors.is_empty() => {
            loaded.tools.push(default_rule(file, fallback));
            Ok(if shadow { loaded.in_shadow() } else { loaded })
        }
        header => {
            errors.extend(header.err().map(|problem| problem.in_file(file, None)));
            Err(LoadError { errors })
        }
    }
}

/// Among several files, one that denies by default outranks one that allows.
fn default_rule(file: &str, fallback: Fallback) -> ToolRule {
    let (name, effect, rank) = match fallback {
        Fallback::Deny => ("_default_deny", Effect::Deny, u8::MAX - 1),
        Fallback::Allow => ("_default_allow", Effect::Allow, u8::MAX),
    };
    ToolRule {
        rank,
        message: Some("no matching policy rule, so the call is denied by default".into()),
        implied: true,
        ..ToolRule::new(name, file, lists::KVLAR, Trigger::BeforeCall, effect, rules::Node::all(Vec::new()))
    }
}

struct Reader<'a> {
    loader: &'a Loader,
    files: &'a mut dyn Files,
    loaded: Policies,
    errors: Vec<Diagnostic>,
    /// The identity and name of each base that is being read, outermost first.
    chain: Vec<(String, String)>,
    /// A base that is reached twice adds nothing the second time, unless the first was in shadow.
    seen: HashSet<(String, bool)>,
}

impl Reader<'_> {
    /// Adds a file's rules, then those of its bases. Returns its default and whether it is in shadow.
    fn file(&mut self, name: &str, document: &Node, in_shadow: bool) -> Result<(Fallback, bool), Problem> {
        let table = document.table("a Kvlar policy")?;
        table.only("key", FILE_KEYS)?;
        let fallback = table.optional("default_outcome", Node::word)?.unwrap_or(Fallback::Deny);
        let shadow = in_shadow || is_shadow(table)?;
        let bases = table.get("extends").map(one_or_many).unwrap_or_default();
        let nodes = table.optional("rules", Node::list)?;
        if nodes.is_none() && bases.is_empty() {
            return Err(Problem::new(table.at, "`rules` is missing").help("write `rules: []` for none"));
        }
        let nodes = nodes.unwrap_or_default();
        self.loader.check_count(self.loaded.tools.len() + nodes.len(), table.at)?;

        let mut ids = HashSet::new();
        for node in nodes {
            let (id, mut warnings) = (node.get("id").and_then(|id| id.label("id").ok()), Vec::new());
            if id.as_ref().is_some_and(|id| !ids.insert(id.clone())) {
                warnings.push(Problem::new(node.at, "an earlier rule has the same id"));
            }
            match node.table("a rule").and_then(|table| rule(name, table, &mut warnings)) {
                Ok(mut rule) => {
                    rule.listing.shadow |= shadow;
                    self.loaded.tools.push(rule);
                }
                Err(problem) => self.errors.push(problem.in_file(name, id.as_deref())),
            }
            self.loaded
                .warnings
                .extend(warnings.into_iter().map(|warning| warning.in_file(name, id.as_deref())));
        }
        bases.iter().try_for_each(|base| self.base(name, base, shadow))?;
        Ok((fallback, shadow))
    }

    fn base(&mut self, from: &str, node: &Node, shadow: bool) -> Result<(), Problem> {
        let reference = node.text("extends")?;
        let base = match templates::text(reference) {
            Some(text) => {
                let name = format!("template:{reference}");
                super::Base { identity: name.clone(), name, bytes: text.into() }
            }
            None => self.files.read(from, reference).map_err(|why| {
                if reference.contains(['.', '/', '\\']) {
                    return Problem::new(
                        node.at,
                        format!("`{}` cannot be extended: {why}", excerpt(reference)),
                    );
                }
                Problem::unknown(node.at, "template", reference, &templates::names())
            })?,
        };
        if let Some(start) = self.chain.iter().position(|(identity, _)| *identity == base.identity) {
            let names: Vec<_> = self.chain.iter().skip(start).map(|(_, name)| name.as_str()).collect();
            return Err(Problem::new(
                node.at,
                format!("`extends` forms a cycle: {} -> {}", names.join(" -> "), base.name),
            ));
        }
        if !self.seen.insert((base.identity.clone(), shadow)) {
            return Ok(());
        }
        if self.seen.len() > MAX_BASES || self.chain.len() >= MAX_EXTENDS_DEPTH {
            let message =
                format!("`extends` is past the limit of {MAX_BASES} files, or of {MAX_EXTENDS_DEPTH} levels");
            return Err(Problem::new(node.at, message));
        }
        self.chain.push((base.identity, base.name.clone()));
        let read = self.loader.documents(&base.name, &base.bytes).and_then(|documents| {
            documents.iter().try_for_each(|document| self.file(&base.name, document, shadow).map(drop))
        });
        self.errors.extend(read.err().map(|problem| problem.in_file(&base.name, None)));
        self.chain.pop();
        Ok(())
    }
}

fn rule(file: &str, table: Table<'_>, warnings: &mut Vec<Problem>) -> Result<ToolRule, Problem> {
    table.only("key", RULE_KEYS)?;
    let id = table.required("id", super::reading::name)?;
    let effect = table.required("effect", Node::table)?;
    effect.only("key", &["type", "reason"])?;
    let message = effect.optional("reason", Node::label)?;
    let effect = match effect.required("type", Node::word)? {
        Outcome::Allow => Effect::Allow,
        Outcome::Deny => Effect::Deny,
        Outcome::RequireApproval => Effect::RequireApproval,
    };
    let match_on = table.optional("match_on", Node::table)?;
    let parts = match_on.map(|table| matching::parts(table, warnings)).transpose()?.unwrap_or_default();
    let mut params: Object = match_on.map(Table::to_json).unwrap_or_default();
    params.extend(message.clone().map(|reason| ("reason".into(), reason.into())));

    let mut rule =
        ToolRule::new(&id, file, lists::KVLAR, Trigger::BeforeCall, effect, rules::tool::all_of(parts));
    rule.message = message;
    rule.arguments = match_on.map(matching::arguments).unwrap_or_default().into();
    rule.listing.params = Arc::new(params);
    rule.listing.shadow = is_shadow(table)?;
    rule.listing.description = table.optional("description", Node::label)?.unwrap_or_default();
    Ok(rule)
}
