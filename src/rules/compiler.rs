//! Turns `rule_type` and `params` into a condition, and collects the monitors that it needs.

use std::any::type_name;
use std::marker::PhantomData;
use std::mem::discriminant;
use std::sync::Arc;

use chrono::TimeDelta;
use serde_json::json;

use super::monitor::{Cells, Monitor, Seen, Slot, Span, State, Tally, Watch, id_of};
use super::pattern::{Anchor, Pattern};
use super::registry::{ParamKind, RuleSpec, Rules};
use super::selector::{Filter, Selector};
use super::{History, Node, current};
use crate::document::{self, Position, Problem, Table};
use crate::model::field::{Field, Root, Tense};
use crate::model::json::{self, Style};
use crate::model::{Dialect, KindSet, Named, PolicyScope, Status, StepType, Verb};

/// What a policy's condition needs from the set that it is in.
#[derive(Default)]
pub(crate) struct Needs {
    pub monitors: Vec<Arc<Monitor>>,
    /// Patterns, each with the id of the text that it reads.
    pub patterns: Vec<(u64, String)>,
    pub fields: Vec<FieldUse>,
}

/// A value that a policy reads.
pub(crate) struct FieldUse {
    /// Any of these can hold it. They are written as in [`Node::reads`].
    pub paths: Vec<String>,
    /// `None` if the rule reads it without being told to.
    pub written: Option<String>,
    pub at: Position,
    /// In a filter, the text that it must be.
    pub wanted: Option<String>,
}

/// Compiles the condition of one policy.
pub(crate) struct Compiler<'a> {
    rules: &'a Rules,
    scope: PolicyScope,
    dialect: Dialect,
    max_depth: usize,
    depth: usize,
    /// Under an odd number of `not`s, where a pass is what blocks.
    negated: bool,
    /// Where the fields that were parsed for the current rule are looked up.
    paths: Vec<String>,
    pub needs: Needs,
    pub warnings: Vec<Problem>,
}

impl<'a> Compiler<'a> {
    /// `rules` are those of the earlier dialect, to which a library user may have added.
    pub fn new(rules: &'a Rules, scope: PolicyScope, dialect: Dialect, max_depth: usize) -> Self {
        Self {
            rules: rules.in_dialect(dialect),
            scope,
            dialect,
            max_depth,
            depth: 0,
            negated: false,
            paths: Vec::new(),
            needs: Needs::default(),
            warnings: Vec::new(),
        }
    }

    /// Compiles a mapping that has `rule_type` and `params`.
    pub fn compile(&mut self, holder: Table<'_>) -> Result<Node, Problem> {
        let name = holder.required("rule_type", document::Node::text)?;
        let at = holder.position_of("rule_type");
        let rule = self.rules.get(name).ok_or_else(|| {
            let known: Vec<_> = self.rules.iter().map(|rule| rule.name.as_str()).collect();
            current::misplaced_rule(at, name).unwrap_or_else(|| Problem::unknown(at, "rule", name, &known))
        })?;
        if !rule.scopes.contains(&self.scope) {
            return Err(Problem::new(
                at,
                format!("the rule `{name}` does not serve the scope `{}`", self.scope),
            ));
        }
        let params = holder.optional("params", document::Node::table)?.unwrap_or(Table { at, entries: &[] });
        self.check_names(rule, params)?;
        if let Some(missing) =
            rule.params.iter().find(|param| param.required && params.get(&param.name).is_none())
        {
            let message = format!("the rule `{name}` needs the parameter `{}`", missing.name);
            return Err(Problem::new(params.at, message).help(&missing.description));
        }
        let node = (rule.build)(params, self)?.named(name, label(rule, params)).over(self.history());
        let paths = rule.reads.unwrap_or_default().iter().map(|&path| path.into()).collect();
        self.needs.fields.push(FieldUse { paths, written: None, at, wanted: None });
        let parsed = std::mem::take(&mut self.paths).into_iter();
        Ok(match rule.reads {
            Some(more) => node.reading(parsed.chain(more.iter().map(|&path| path.into())).collect()),
            None => node,
        })
    }

    fn check_names(&mut self, rule: &RuleSpec, params: Table<'_>) -> Result<(), Problem> {
        let known: Vec<_> = rule.params.iter().map(|param| param.name.as_str()).collect();
        for entry in params.entries.iter().filter(|entry| !known.contains(&entry.key.as_str())) {
            let unknown = Problem::unknown(entry.key_at, "parameter", &entry.key, &known);
            if self.dialect.is_earlier() || !entry.key.starts_with('_') {
                return Err(current::misplaced_parameter(self.dialect, &rule.name, entry).unwrap_or(unknown));
            }
            self.warnings.push(unknown.help("it is ignored"));
        }
        Ok(())
    }

    /// Refuses a key that is not `known`. The current dialect only warns of it.
    pub(super) fn check_keys(&mut self, table: Table<'_>, known: &[&str]) -> Result<(), Problem> {
        match table.only("key", known) {
            Err(unknown) if self.dialect == Dialect::Current => self.warnings.push(unknown),
            outcome => outcome?,
        }
        Ok(())
    }

    fn nested(&mut self, node: &document::Node, name: &str) -> Result<Node, Problem> {
        if self.depth >= self.max_depth {
            return Err(Problem::new(node.at, format!("compounds nest more than {} deep", self.max_depth)));
        }
        let holder = node.table(name)?;
        self.check_keys(holder, &["rule_type", "params", "name", "label", "description"])?;
        self.depth += 1;
        let outer_paths = std::mem::take(&mut self.paths);
        let compiled = self.compile(holder);
        self.paths = outer_paths;
        self.depth -= 1;
        compiled
    }

    pub(super) fn scope(&self) -> PolicyScope {
        self.scope
    }

    fn history(&self) -> History {
        if self.dialect.is_earlier() { History::Reported } else { History::WithAttempts }
    }

    /// Narrows `selector` to `statuses`, if the policy tells attempts from steps that are done.
    pub(super) fn with_statuses(&self, selector: Selector, statuses: &'static [Status]) -> Selector {
        if self.history() == History::Reported { selector } else { selector.with_statuses(statuses) }
    }

    /// The kinds of step that have one of `verbs`, as the policy sees them.
    pub(super) fn kinds_with(&self, verbs: &[Verb]) -> KindSet {
        KindSet::matching(|kind| self.dialect.verb_of(kind).is_some_and(|verb| verbs.contains(&verb)))
    }

    pub(super) fn is_negated(&self) -> bool {
        self.negated
    }

    pub(super) fn warn(&mut self, at: Position, message: impl Into<String>, help: impl Into<String>) {
        self.warnings.push(Problem::new(at, message).help(help));
    }

    /// Adds a monitor over one task. `identity` must tell apart any two that could differ in state.
    pub(super) fn watch<S: State + Default>(
        &mut self,
        identity: &str,
        kinds: KindSet,
        observe: impl Fn(&Seen<'_>, Slot<'_, S>) + Send + Sync + 'static,
    ) -> Watch<S> {
        self.watch_over(Span::Task, identity, kinds, observe)
    }

    /// Adds a monitor over all the tasks of an agent, which is shown the steps that `counted` picks.
    pub(super) fn watch_agent<S: State + Default>(
        &mut self,
        identity: &str,
        counted: &Selector,
        tense: Tense,
        window: TimeDelta,
        observe: impl Fn(&Seen<'_>, Slot<'_, S>) + Send + Sync + 'static,
    ) -> Watch<S> {
        let identity = format!("{window:?} {tense:?} {} {identity}", counted.identity());
        let span = Span::Agent { counted: counted.clone(), tense, window };
        self.watch_over(span, &identity, counted.kinds(), observe)
    }

    pub(super) fn watch_over<S: State + Default>(
        &mut self,
        span: Span,
        identity: &str,
        kinds: KindSet,
        observe: impl Fn(&Seen<'_>, Slot<'_, S>) + Send + Sync + 'static,
    ) -> Watch<S> {
        let history = self.history();
        let id = id_of(&format!("{} {:?} {history:?} {identity}", type_name::<S>(), discriminant(&span)));
        let watch = Watch { id, spans_lineage: matches!(span, Span::Lineage), state: PhantomData };
        let observe =
            Box::new(move |seen: &Seen<'_>, cells: &mut Cells| observe(seen, Slot { cells, watch }));
        self.needs.monitors.push(Arc::new(Monitor { id, kinds, span, history, observe }));
        watch
    }

    /// Counts the earlier steps that `selector` picks.
    pub(super) fn tally(&mut self, selector: &Selector) -> Watch<Tally> {
        let picks = selector.clone();
        self.watch(&selector.identity(), selector.kinds(), move |seen, slot: Slot<'_, Tally>| {
            if picks.picks(seen) {
                slot.update(|tally| tally.add(seen.position));
            }
        })
    }

    /// `text` names what the pattern will read, so that patterns on one text can run as one set.
    pub(super) fn pattern(
        &mut self,
        node: &document::Node,
        anchor: Anchor,
        text: &str,
    ) -> Result<Pattern, Problem> {
        let source = node.text("pattern")?;
        let text = id_of(&format!("{} {} {text}", self.scope, self.dialect));
        let pattern = match self.dialect {
            Dialect::Earlier => Pattern::new(source, anchor, text),
            Dialect::Current => Pattern::re2(source, text),
        };
        let pattern = pattern.map_err(|cause| {
            Problem::new(
                node.at,
                format!("the pattern `{}` does not compile: {cause}", json::excerpt(source)),
            )
        })?;
        self.needs.patterns.extend(pattern.screened_form().map(|form| (text, form.into())));
        Ok(pattern)
    }

    pub(super) fn field(&mut self, text: &str, at: Position, tense: Tense) -> Result<Field, Problem> {
        if text.split('.').any(str::is_empty) {
            return Err(Problem::new(at, format!("`{}` is not a field path", json::excerpt(text))));
        }
        let field = Field::in_dialect(text, self.dialect);
        if field.root() == Root::Word && tense == Tense::Intended && self.scope == PolicyScope::StepExecution
        {
            let message =
                format!("`{text}` reads a property or, failing that, an argument written by the model");
            self.warn(at, message, format!("write `properties.{text}` or `input.{text}`"));
        }
        let paths = match field.root() {
            _ if self.scope == PolicyScope::AgentRegistration => vec![format!("agent_data.{text}")],
            _ if field.is_command() => Dialect::ALL
                .iter()
                .map(|one| format!("properties.{}", one.command_path().join(".")))
                .collect(),
            Root::Word => vec![format!("properties.{text}"), format!("input.{text}")],
            Root::Properties if !text.starts_with("properties.") => vec![format!("properties.{text}")],
            _ => vec![text.into()],
        };
        self.needs.fields.push(FieldUse {
            paths: paths.clone(),
            written: Some(text.into()),
            at,
            wanted: None,
        });
        self.paths.extend(paths);
        Ok(field)
    }

    pub(super) fn field_param(
        &mut self,
        params: Table<'_>,
        key: &str,
        tense: Tense,
    ) -> Result<Field, Problem> {
        self.field(params.required(key, document::Node::text)?, params.position_of(key), tense)
    }

    pub(super) fn filter(&mut self, params: Table<'_>, key: &str, tense: Tense) -> Result<Filter, Problem> {
        let entries = params.optional(key, document::Node::table)?.map_or(&[][..], |table| table.entries);
        self.filter_of(entries, tense)
    }

    pub(super) fn filter_of(&mut self, entries: &[document::Entry], tense: Tense) -> Result<Filter, Problem> {
        let pair = |entry: &document::Entry| {
            let (field, value) = (self.field(&entry.key, entry.key_at, tense)?, entry.value.to_json());
            if let Some(noted) = self.needs.fields.last_mut() {
                noted.wanted = value.as_str().map(String::from);
            }
            Ok((field, value))
        };
        entries.iter().map(pair).collect::<Result<Vec<_>, _>>().map(Filter::new)
    }

    /// A list of step types; an empty one is legal, and suspect.
    pub(super) fn step_types(&mut self, params: Table<'_>, key: &str) -> Result<Vec<StepType>, Problem> {
        let types = params.each(key, document::Node::word)?;
        if types.as_ref().is_some_and(Vec::is_empty) {
            self.warn(params.position_of(key), format!("`{key}` is empty"), "list at least one step type");
        }
        Ok(types.unwrap_or_default())
    }

    /// Selects steps of one type from the named parameters, for a rule where a match leads to a violation.
    pub(super) fn selector(
        &mut self,
        params: Table<'_>,
        [step_type, verb, filter]: [&str; 3],
        tense: Tense,
    ) -> Result<Selector, Problem> {
        let step_type = params.required(step_type, document::Node::word)?;
        let filter = self.filter(params, filter, tense)?;
        self.narrowed(Some(&[step_type]), params, verb, filter)
    }

    /// As [`Self::selector`], for a rule that a match helps to pass.
    pub(super) fn permitting_selector(
        &mut self,
        params: Table<'_>,
        keys: [&str; 3],
        tense: Tense,
    ) -> Result<Selector, Problem> {
        Ok(self.selector(params, keys, tense)?.if_ambiguous(self.negated))
    }

    /// The steps that a rule guards, where `target_step_types` is required.
    pub(super) fn target(&mut self, params: Table<'_>) -> Result<Selector, Problem> {
        let types = self.step_types(params, "target_step_types")?;
        let filter = self.filter(params, "target_property_filter", Tense::Intended)?;
        self.narrowed(Some(&types), params, "target_verb", filter)
    }

    /// The steps that a rule guards, where no `target_step_types` means every step.
    pub(super) fn optional_target(&mut self, params: Table<'_>) -> Result<Selector, Problem> {
        let types = params.each("target_step_types", document::Node::word)?.filter(|types| !types.is_empty());
        let filter = self.filter(params, "target_property_filter", Tense::Intended)?;
        self.narrowed(types.as_deref(), params, "target_verb", filter)
    }

    fn narrowed(
        &mut self,
        types: Option<&[StepType]>,
        params: Table<'_>,
        verb_key: &str,
        filter: Filter,
    ) -> Result<Selector, Problem> {
        let verb: Option<Verb> = params.optional(verb_key, document::Node::word)?;
        if let Some(verb) = verb
            && let Some(never) =
                types.into_iter().flatten().find(|step_type| !self.dialect.verbs(**step_type).contains(&verb))
        {
            let message = format!("a {never} never has the verb {verb}, so the rule does not cover it");
            self.warn(
                params.position_of(verb_key),
                message,
                format!("give {never} a policy without `{verb_key}`"),
            );
        }
        let kinds = verb.map_or(KindSet::all(), |verb| self.kinds_with(&[verb]));
        Ok(Selector::new(types, verb, filter).within(kinds).if_ambiguous(!self.negated))
    }
}

/// The rule with its parameters, on one line.
fn label(rule: &RuleSpec, params: Table<'_>) -> String {
    let shown =
        |param: &&super::registry::Param| !matches!(param.kind, ParamKind::Condition | ParamKind::Conditions);
    let mut label = rule.name.clone();
    for (param, node) in
        rule.params.iter().filter(shown).filter_map(|param| Some((param, params.get(&param.name)?)))
    {
        let mut value = String::new();
        json::write(&node.to_json(), Style::Unescaped, &mut value);
        label.extend([" ", &param.name, "=", &json::excerpt(&value.replace('"', ""))]);
    }
    label
}

pub(super) fn compound_rules() -> Vec<RuleSpec> {
    fn children(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Vec<Node>, Problem> {
        let children =
            params.each("conditions", |node, name| compiler.nested(node, name))?.unwrap_or_default();
        non_empty(children, params, "conditions")
    }
    let filled = |field| json!({"rule_type": "field_not_empty", "params": {"field": field}});
    let list = |rule: RuleSpec| {
        rule.in_both_scopes()
            .required("conditions", ParamKind::Conditions, "Each has a `rule_type` and `params`.")
            .example(json!({"conditions": [filled("owner.name"), filled("owner.team")]}))
    };
    vec![
        list(RuleSpec::new("all_of", "Every condition passes.", |p, c| children(p, c).map(Node::all))),
        list(RuleSpec::new("any_of", "At least one condition passes.", |p, c| children(p, c).map(Node::any))),
        RuleSpec::new("not", "The condition is violated.", |params, compiler| {
            compiler.negated = !compiler.negated;
            let condition = params.required("condition", |node, name| compiler.nested(node, name));
            compiler.negated = !compiler.negated;
            condition.map(Node::negated)
        })
        .in_both_scopes()
        .required("condition", ParamKind::Condition, "It has a `rule_type` and `params`.")
        .example(json!({"condition": filled("auth.impersonating")})),
    ]
}

/// Refuses fields of the step being judged that read `output`, and so could never have a value.
pub(super) fn without_output<'a>(
    fields: impl IntoIterator<Item = &'a Field>,
    at: Position,
) -> Result<(), Problem> {
    match fields.into_iter().find(|field| field.root() == Root::Output) {
        Some(field) => Err(Problem::new(
            at,
            format!("the rule cannot read `{field}`: a step has no output when it is judged"),
        )),
        None => Ok(()),
    }
}

/// A span of up to ten years, which keeps the arithmetic on times in range.
pub(super) fn seconds(node: &document::Node, name: &str) -> Result<TimeDelta, Problem> {
    const MOST: u64 = 10 * 366 * 24 * 60 * 60;
    match node.count(name)? {
        seconds @ 1..=MOST => Ok(TimeDelta::seconds(seconds as i64)),
        _ => Err(node.mistyped(name, &format!("from 1 to {MOST}"))),
    }
}

pub(super) fn non_empty<T>(items: Vec<T>, params: Table<'_>, key: &str) -> Result<Vec<T>, Problem> {
    if items.is_empty() {
        return Err(Problem::new(params.position_of(key), format!("`{key}` must not be empty")));
    }
    Ok(items)
}
