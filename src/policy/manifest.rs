//! Path policies: a list of them, or a manifest that holds one.

use std::collections::HashSet;
use std::sync::Arc;

use super::{Listing, LoadError, Loader, Policies, Policy};
use crate::document::{Node, Position, Problem, Shape, Table};
use crate::model::{Dialect, KindSet, Named, PolicyScope, Provenance, Severity, named};
use crate::rules::{self, Compiler};

const MANIFEST_KEYS: &[&str] = &["name", "description", "version", "policies", "mode", "$schema"];
const POLICY_KEYS: &[&str] = &[
    "id",
    "name",
    "description",
    "rule_type",
    "params",
    "severity",
    "enabled",
    "mode",
    "agent_id",
    "risk_classification",
];
/// What Kyvvu's platform adds to a current policy. Results repeat the first two, and the rest are ignored.
#[rustfmt::skip]
pub(super) const PLATFORM_KEYS: &[&str] = &[
    "manifest_id", "manifest_name", "manifest_repo", "manifest_path", "manifest_sha", "manifest_assigned_at",
    "manifest_assigned_by", "user_id", "environment", "created_at", "updated_at", "source_template", "evaluate_at", "effect",
];

named! {
    /// Whether a policy's violations count.
    pub(crate) enum Mode as "mode" {
        Enforce = "enforce",
        Shadow = "shadow",
    }
}

/// Whether the mapping says `mode: shadow`.
pub(super) fn is_shadow(table: Table<'_>) -> Result<bool, Problem> {
    Ok(table.optional("mode", Node::word)? == Some(Mode::Shadow))
}

pub(super) fn load(loader: &Loader, file: &str, mut document: Node) -> Result<Policies, LoadError> {
    document.reread_as_yaml_1_1();
    let (mut loaded, mut errors, mut ids) = (Policies::default(), Vec::new(), HashSet::new());
    let (nodes, shadow, unknown_key) = contents(&document).map_err(|problem| problem.in_file(file, None))?;
    loaded.warnings.extend(unknown_key.map(|problem| problem.in_file(file, None)));
    loader.check_count(nodes.len(), document.at).map_err(|problem| problem.in_file(file, None))?;

    let source = Arc::from(file);
    let manifest = document.get("policies").map(|_| &document);
    for node in nodes {
        let name = node.get("name").and_then(|name| name.label("name").ok());
        match check_keys(node).and_then(|()| compile(loader, &source, node, manifest)) {
            Ok((policy, mut warnings)) => {
                if let Some(id) = policy.listing.id.filter(|&id| !ids.insert(id)) {
                    warnings.push(Problem::new(node.at, format!("another policy has the id {id}")));
                }
                loaded
                    .warnings
                    .extend(warnings.into_iter().map(|warning| warning.in_file(file, name.as_deref())));
                loaded.paths.push(policy);
            }
            Err(problem) => errors.push(problem.in_file(file, name.as_deref())),
        }
    }
    match errors.is_empty() {
        true if shadow => Ok(loaded.in_shadow()),
        true => Ok(loaded),
        false => Err(LoadError { errors }),
    }
}

pub(super) fn dialect_of(policy: &Node) -> Dialect {
    let is_current = policy.get("enforcement_point").is_some() && policy.get("scope").is_none();
    if is_current { Dialect::Current } else { Dialect::Earlier }
}

pub(super) fn scope_key(dialect: Dialect) -> &'static str {
    if dialect.is_earlier() { "scope" } else { "enforcement_point" }
}

fn check_keys(policy: &Node) -> Result<(), Problem> {
    let own: &[&str] =
        if dialect_of(policy).is_earlier() { &[] } else { &[&["enforcement_point"], PLATFORM_KEYS].concat() };
    policy.table("a policy")?.only("key", &[POLICY_KEYS, &["scope"], own].concat())
}

/// The policies in a document, whether all are in shadow mode, and a warning of a key that is ignored.
fn contents(document: &Node) -> Result<(&[Node], bool, Option<Problem>), Problem> {
    match &document.shape {
        Shape::List(policies) => Ok((policies, false, None)),
        Shape::Map(_) if document.get("rule_type").is_some() => {
            Err(Problem::new(document.at, "a policy stands alone here").help("put it in a list"))
        }
        _ => {
            let not_policies =
                |_| Problem::new(document.at, "the file is neither a list of policies nor a manifest");
            let manifest = document.table("the file").map_err(not_policies)?;
            let policies = manifest.required("policies", Node::list);
            let is_current =
                |all: &&[Node]| !all.is_empty() && all.iter().all(|one| dialect_of(one) == Dialect::Current);
            match manifest.only("key", MANIFEST_KEYS) {
                Err(unknown) if !policies.as_ref().is_ok_and(is_current) => Err(unknown),
                keys => Ok((policies?, is_shadow(manifest)?, keys.err())),
            }
        }
    }
}

/// `manifest` is the one that holds the policy, if there is one.
pub(super) fn compile(
    loader: &Loader,
    source: &Arc<str>,
    node: &Node,
    manifest: Option<&Node>,
) -> Result<(Policy, Vec<Problem>), Problem> {
    let (table, dialect) = (node.table("a policy")?, dialect_of(node));
    let label = |key| Ok::<_, Problem>(table.optional(key, Node::label)?.filter(|text| !text.is_empty()));
    let name = label("name")?.ok_or_else(|| Problem::new(table.at, "`name` is missing"))?;
    let scope: PolicyScope = table.required(scope_key(dialect), Node::word)?;
    let mut compiler = Compiler::new(&loader.rules, scope, dialect, loader.limits.compound_depth);
    let condition = compiler.compile(table)?;
    let listing = Listing {
        id: table.optional("id", Node::integer)?,
        name: name.into(),
        scope: scope.name(),
        rule_type: table.required("rule_type", Node::text)?.into(),
        params: Arc::new(table.optional("params", Node::table)?.map(Table::to_json).unwrap_or_default()),
        severity: table.optional("severity", Node::word)?.unwrap_or(Severity::Medium),
        enabled: table.optional("enabled", Node::flag)?.unwrap_or(true),
        shadow: is_shadow(table)?,
        agent_id: label("agent_id")?.map(Arc::from),
        risk_classification: label("risk_classification")?,
        dialect,
        provenance: provenance(node, manifest),
        description: label("description")?.unwrap_or_default(),
        source: Arc::clone(source),
    };
    let Compiler { needs, mut warnings, .. } = compiler;
    if let Some(blank) = table.entries.iter().find(|entry| entry.key == "severity" && entry.value.is_null()) {
        let problem = Problem::new(blank.key_at, "`severity` is blank, so a violation only warns");
        warnings.push(problem.help("write `critical` to block"));
    }
    if scope == PolicyScope::StepExecution {
        warnings.extend(cannot_mean_it(&condition, dialect, table.position_of("rule_type")));
    }
    if dialect == Dialect::Current {
        warnings.extend(surprises(&listing, table, manifest.is_some()));
    }
    Ok((
        Policy { listing, scope, condition: Arc::new(condition), needs: Arc::new(needs), rejected: None },
        warnings,
    ))
}

pub(super) fn provenance(policy: &Node, manifest: Option<&Node>) -> Option<Arc<Provenance>> {
    let label = |node: &Node, key| node.get(key)?.label(key).ok();
    let provenance = || Provenance {
        rule_type: label(policy, "rule_type").unwrap_or_default(),
        manifest_id: policy.get("manifest_id").and_then(Node::scalar).cloned().unwrap_or_default(),
        manifest_name: manifest
            .and_then(|manifest| label(manifest, "name"))
            .or_else(|| label(policy, "manifest_name")),
    };
    (dialect_of(policy) == Dialect::Current).then(provenance).map(Arc::new)
}

/// Where a current policy applies to other agents than its author may think.
fn surprises(listing: &Listing, table: Table<'_>, is_in_manifest: bool) -> Vec<Problem> {
    let warning = |key, message, help| Problem::new(table.position_of(key), message).help(help);
    let mut warnings = Vec::new();
    if listing.risk_classification.is_some() && listing.least_rank().is_none() {
        let help = "write minimal, limited, high or unacceptable for that class and those above it";
        warnings.push(warning(
            "risk_classification",
            "this is no risk class, so the policy applies to every agent",
            help,
        ));
    }
    let help = "kyvvu-engine ignores this key in a manifest, and enforces the policy for every agent";
    if is_in_manifest && !listing.enabled {
        warnings.push(warning("enabled", "`enabled: false` switches the policy off", help));
    }
    if is_in_manifest && listing.agent_id.is_some() {
        warnings.push(warning("agent_id", "`agent_id` keeps the policy to one agent", help));
    }
    warnings
}

/// Finds a policy that no step can violate, or that nearly every step does.
fn cannot_mean_it(condition: &rules::Node, dialect: Dialect, at: Position) -> Option<Problem> {
    let reach = condition.reach();
    if reach.may_fail == KindSet::NONE {
        return Some(Problem::new(at, "no step can violate this policy"));
    }
    let passing: Vec<_> =
        dialect.kinds().filter(|&kind| reach.may_pass.contains(kind)).map(|kind| kind.to_string()).collect();
    let message = match passing.as_slice() {
        [] => "every step violates this policy".into(),
        few if few.len() <= dialect.kinds().count() / 2 => {
            format!("every step other than {} violates this policy", few.join(", "))
        }
        _ => return None,
    };
    let help = "a policy says what must hold; to forbid a combination, put `not` around the `all_of`";
    Some(Problem::new(at, message).help(help))
}
