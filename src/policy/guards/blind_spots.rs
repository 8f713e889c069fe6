//! What policies read and no tool call can get.

use std::collections::{BTreeMap, BTreeSet};

use super::{GUESSED, NEVER_GUESSED, given, property, step_policies};
use crate::model::json::{excerpt, printable};
use crate::model::{Kind, KindSet, StepType};
use crate::policy::labels::overlap;
use crate::policy::{LabelSource, Policies, Policy};

/// How many names a message lists.
const MAX_LISTED: usize = 3;

/// Who sends the steps.
#[derive(Clone)]
pub(crate) enum Callers {
    /// Harnesses, which may label their steps and give a context.
    Harnesses,
    /// The MCP proxy, which does neither.
    Proxy { agent: String, has_project_root: bool },
}

/// One printable message for each thing that is missing, with the policies that need it and what to do.
pub(crate) fn blind_spots(policies: &Policies, callers: &Callers) -> Vec<String> {
    let applies = |policy: &&Policy| match callers {
        Callers::Harnesses => true,
        Callers::Proxy { agent, .. } => policy.listing.agent_id.as_deref().is_none_or(|own| own == agent),
    };
    let guesses = policies.classifiers.iter().any(|classifier| classifier.source() == LabelSource::Guess)
        || policies.inventory.iter().any(|inventory| inventory.tools.values().any(|tool| tool.infers));
    let in_force = step_policies(policies).filter(applies).collect();
    let survey = Survey { policies, in_force, guesses, is_proxy: matches!(callers, Callers::Proxy { .. }) };

    let mut found = Vec::from_iter(survey.types());
    found.extend(survey.properties());
    found.extend(survey.commands());
    found.extend(survey.classes());
    if let Callers::Proxy { agent, has_project_root: false } = callers {
        found.extend(survey.readers_of("context.project_root").map(|readers| {
            format!(
                "paths are not confined, as there is no `project_root` for {readers}; give --agents a file \
                 that holds `{agent}: {{project_root: DIRECTORY}}`"
            )
        }));
    }
    found.iter().map(|message| printable(message).into_owned()).collect()
}

struct Survey<'a> {
    policies: &'a Policies,
    in_force: Vec<&'a Policy>,
    guesses: bool,
    is_proxy: bool,
}

impl Survey<'_> {
    /// The policies that concern only tools of some type, if no tool has one.
    fn types(&self) -> Option<String> {
        use StepType::{Credential, Exec, Message, Resource, Unknown};
        let mut tools = self.policies.inventory.iter().flat_map(|inventory| inventory.tools.values());
        if !self.is_proxy || self.guesses || tools.any(|tool| tool.kind.is_some()) {
            return None;
        }
        let typed =
            KindSet::matching(|kind| matches!(kind.step_type, Resource | Exec | Message | Credential));
        let idle = self.in_force.iter().filter(|policy| {
            let guarded = policy.condition.reach().may_fail;
            !guarded.contains(Kind::of(Unknown, None)) && guarded.intersection(typed) != KindSet::NONE
        });
        let idle = listed(("policy", "policies"), idle.map(|policy| &*policy.listing.name).collect())?;
        Some(format!(
            "no tool call gets a step type, so none can violate {idle}; add --infer-labels, or give each tool \
             a `step_type` in an inventory"
        ))
    }

    fn properties(&self) -> Vec<String> {
        let guessed = GUESSED.iter().copied().filter(|_| self.guesses);
        let known: BTreeSet<_> =
            given(self.policies).iter().map(|it| it.path.as_str()).chain(guessed).collect();
        let can_get = |name: &str| known.contains(name) || known.iter().any(|own| overlap(own, name));
        let mut readers = BTreeMap::<&str, BTreeSet<&str>>::new();
        for policy in &self.in_force {
            for field in &policy.needs.fields {
                let names: Option<Vec<_>> = field.paths.iter().map(|path| property(path)).collect();
                let missing = names.filter(|names| !names.iter().any(|name| can_get(name)));
                if let Some(name) = missing.and_then(|names| names.first().copied()) {
                    readers.entry(name).or_default().insert(&policy.listing.name);
                }
            }
        }
        readers.into_iter().filter_map(|(name, readers)| self.missing_property(name, readers)).collect()
    }

    fn missing_property(&self, name: &str, readers: BTreeSet<&str>) -> Option<String> {
        // A gate is no tool call, and a policy that finds none blocks.
        let is_of_gates = name.starts_with("guard.") || name == "kind";
        // A harness is the natural source of any property that we do not know.
        let is_of_tools = GUESSED.contains(&name) || NEVER_GUESSED.contains(&name);
        if is_of_gates || !(self.is_proxy || is_of_tools) {
            return None;
        }
        let readers = listed(("policy", "policies"), readers)?;
        let unless = if self.is_proxy { "" } else { "unless its caller labels it, " };
        let guess = if GUESSED.contains(&name) { ", or add --infer-labels to guess it" } else { "" };
        let name = excerpt(name);
        Some(format!(
            "{unless}no tool call gets `{name}`, which is read by {readers}; set it in an inventory{guess}"
        ))
    }

    /// The listed tools that run commands and do not say which, although other tools can.
    fn commands(&self) -> Option<String> {
        let saying = given(self.policies)
            .iter()
            .filter(|it| overlap(&it.path, "exec.command") || it.path == "command");
        let saying: BTreeSet<_> = saying.map(|it| it.tool.as_str()).collect();
        let readers =
            self.readers_of("properties.exec.command").filter(|_| self.guesses || !saying.is_empty())?;
        let tools = self.policies.inventory.iter().flat_map(|inventory| inventory.tools.values());
        let running = tools.filter(|tool| tool.kind.is_some_and(|kind| kind.step_type == StepType::Exec));
        let silent = running.map(|tool| tool.term.id.as_str()).filter(|id| !saying.contains(id));
        let silent = listed(("tool", "tools"), silent.collect())?;
        Some(format!(
            "the inventory makes a step.exec of {silent} with no `exec.command`, which is read by {readers}; \
             write `exec.command: {{argument: NAME}}` in its `properties`"
        ))
    }

    /// The policies about classes of data that no guess gives, if only guesses classify.
    fn classes(&self) -> Option<String> {
        let is_listed = given(self.policies).iter().any(|it| overlap(&it.path, "data.classification"));
        if !self.is_proxy || !self.guesses || is_listed {
            return None;
        }
        let (mut classes, mut readers) = (BTreeSet::new(), BTreeSet::new());
        for policy in &self.in_force {
            let filters =
                policy.needs.fields.iter().filter(|it| it.paths == ["properties.data.classification"]);
            for class in filters.filter_map(|it| it.wanted.as_deref()).filter(|class| *class != "secret") {
                classes.insert(class);
                readers.insert(&*policy.listing.name);
            }
        }
        let (classes, readers) =
            (listed(("class", "classes"), classes)?, listed(("policy", "policies"), readers)?);
        Some(format!(
            "a guess finds only secrets, so no tool call gets {classes}, needed by {readers}; set \
             `data.classification` in an inventory"
        ))
    }

    fn readers_of(&self, path: &str) -> Option<String> {
        let reads =
            |policy: &&&Policy| policy.needs.fields.iter().flat_map(|it| &it.paths).any(|own| own == path);
        let names = self.in_force.iter().filter(reads).map(|policy| &*policy.listing.name);
        listed(("policy", "policies"), names.collect())
    }
}

/// Such as `the policies "a", "b", "c" and 2 more`; `None` for no names.
fn listed((one, many): (&str, &str), names: BTreeSet<&str>) -> Option<String> {
    let shown: Vec<_> = names.iter().take(MAX_LISTED).map(|name| format!("\"{}\"", excerpt(name))).collect();
    let shown = shown.join(", ");
    match names.len() {
        0 => None,
        1 => Some(format!("the {one} {shown}")),
        2..=MAX_LISTED => Some(format!("the {many} {shown}")),
        count => Some(format!("the {many} {shown} and {} more", count - MAX_LISTED)),
    }
}
