//! Names that are almost the ones that were meant.

use std::collections::{BTreeMap, BTreeSet};

use super::spelling::{is_near, is_near_or_restyled, is_typo};
use super::{GUESSED, NEVER_GUESSED, given, property, step_policies};
use crate::document::{Diagnostic, Position, Problem};
use crate::model::json::excerpt;
use crate::policy::labels::overlap;
use crate::policy::{Policies, ToolRule};
use crate::rules::FieldUse;
use crate::rules::tool::Glob;

/// Each name is compared with at most this many others, so that a huge set loads in linear time.
const MAX_NAMES: usize = 500;

type Names<'a> = BTreeSet<&'a str>;

/// The near misses in `own`, which is a part of `all`. A name that both the inventory and a policy use is right.
pub(crate) fn near_misses(own: &Policies, all: &Policies) -> Vec<Diagnostic> {
    let uses = step_policies(all).flat_map(|policy| &policy.needs.fields);
    let read: Names<'_> = uses.flat_map(|field| &field.paths).filter_map(|path| property(path)).collect();
    let set: Names<'_> = given(all).iter().map(|given| given.path.as_str()).collect();
    let (arguments, mut seen, mut found) = (declared_arguments(all, None), Names::new(), Vec::new());

    for given in given(own).iter().filter(|given| seen.insert(&given.path)) {
        let name = given.path.as_str();
        let rootless = || property(name).filter(|inner| read.contains(inner) || is_built_in(inner));
        if let Some(meant) = meant_property(name, &read, &set).or_else(rootless) {
            let message = format!("no rule and no loaded policy reads the property `{}`", excerpt(name));
            found.push(problem(given.at, message, meant).in_file(&given.file, None));
        }
    }
    for policy in step_policies(own) {
        let mut seen = BTreeSet::new();
        for field in policy.needs.fields.iter().filter(|field| seen.insert(&field.written)) {
            let problem = in_field(field, (&set, &read), &arguments);
            found.extend(problem.map(|it| it.in_file(&policy.listing.source, Some(&policy.listing.name))));
        }
    }
    found.extend(in_tool_rules(own, all));
    found
}

fn problem(at: Position, message: String, meant: &str) -> Problem {
    Problem::new(at, message).help(format!("did you mean `{}`?", excerpt(meant)))
}

fn built_in<'a>() -> impl Iterator<Item = &'a str> {
    GUESSED.iter().chain(NEVER_GUESSED).copied()
}

fn is_built_in(name: &str) -> bool {
    built_in().any(|known| overlap(known, name))
}

fn nearest<'a>(name: &str, known: &Names<'a>, is_near: impl Fn(&str, &str) -> bool) -> Option<&'a str> {
    known.iter().take(MAX_NAMES).copied().find(|known| is_near(name, known))
}

/// What one side, the inventory or the policies, meant by `name`. `theirs` are the other side's names.
fn meant_property<'a>(name: &str, theirs: &Names<'a>, ours: &Names<'_>) -> Option<&'a str> {
    let is_matched = theirs.contains(name) || theirs.iter().take(MAX_NAMES).any(|known| overlap(known, name));
    if is_built_in(name) || is_matched {
        return None;
    }
    // If our side has the other name too, it may well mean both.
    let is_meant = |name: &str, known: &str| match ours.contains(known) {
        true => is_typo(name, known),
        false => is_near_or_restyled(name, known),
    };
    built_in().find(|known| is_near(name, known)).or_else(|| nearest(name, theirs, is_meant))
}

fn in_field(
    field: &FieldUse,
    (set, read): (&Names<'_>, &Names<'_>),
    arguments: &Names<'_>,
) -> Option<Problem> {
    let (written, [path]) = (field.written.as_deref()?, field.paths.as_slice()) else { return None };
    if let Some(argument) = path.strip_prefix("input.") {
        let meant = meant_argument(argument, arguments, is_typo)?;
        let message = format!("no tool in the inventory has the argument `{}`", excerpt(argument));
        return Some(problem(field.at, message, &format!("input.{meant}")));
    }
    let name = property(path)?;
    // A path with a misspelt root reads a property.
    let rooted = || {
        let (first, rest) = written.split_once('.').filter(|_| written == name && !set.contains(name))?;
        let root = ["input", "output", "properties"].into_iter().find(|root| is_near(first, root))?;
        Some(format!("{root}.{rest}"))
    };
    let meant = meant_property(name, set, read).map(String::from).or_else(rooted)?;
    let message = format!("no inventory and no guess gives the property `{}`", excerpt(name));
    Some(problem(field.at, message, &meant))
}

/// The arguments that the inventory declares for the tools that `globs` name, or for all.
fn declared_arguments<'a>(all: &'a Policies, globs: Option<&[Glob]>) -> Names<'a> {
    let tools = all.inventory.iter().flat_map(|inventory| inventory.tools.values());
    let named =
        tools.filter(|tool| globs.is_none_or(|all| all.iter().any(|glob| glob.is_match(&tool.term.id))));
    named.flat_map(|tool| &tool.arguments).map(|argument| argument.term.id.as_str()).collect()
}

/// `path` with its first part put right, if that is a slip for one of `known`.
fn meant_argument(path: &str, known: &Names<'_>, is_near: fn(&str, &str) -> bool) -> Option<String> {
    let first = path.split('.').next().filter(|first| !known.contains(first) && !known.contains(path))?;
    let rest = path.strip_prefix(first)?;
    nearest(first, known, is_near).map(|meant| format!("{meant}{rest}"))
}

/// Kvlar's fields are arguments. The inventory may declare them; failing that, the other rules show their spelling.
fn in_tool_rules(own: &Policies, all: &Policies) -> Vec<Diagnostic> {
    let mut counts = BTreeMap::<&str, usize>::new();
    for (name, _) in own.tools.iter().flat_map(|rule| rule.arguments.iter()) {
        *counts.entry(name).or_default() += 1;
    }
    let common: Names<'_> = counts.iter().filter(|(_, count)| **count > 1).map(|(name, _)| *name).collect();
    let anywhere = declared_arguments(all, None);
    let check = |rule: &ToolRule, name: &str, at: Position| {
        let declared = declared_arguments(all, rule.when.tool_names());
        // A rule for every tool may mean one that the inventory does not list.
        let is_near = if rule.when.tool_names().is_some() { is_near_or_restyled } else { is_typo };
        let rootless = || {
            let (root, rest) = name.split_once('.')?;
            (!declared.contains(root) && !declared.contains(name) && declared.contains(rest))
                .then(|| rest.into())
        };
        if let Some(meant) = meant_argument(name, &declared, is_near).or_else(rootless) {
            let message = format!("the inventory gives this rule's tools no argument `{}`", excerpt(name));
            return Some(problem(at, message, &meant));
        }
        let meant = meant_argument(name, &common, is_typo).filter(|_| !anywhere.contains(name))?;
        Some(problem(at, format!("no other rule reads the argument `{}`", excerpt(name)), &meant))
    };
    let mut found = Vec::new();
    for rule in &own.tools {
        let problems = rule.arguments.iter().filter_map(|(name, at)| check(rule, name, *at));
        found.extend(problems.map(|it| it.in_file(&rule.listing.source, Some(&rule.listing.name))));
    }
    found
}
