//! Earlier steps that permit a later one: for the same values, for a while, or once.

use std::borrow::Cow;

use chrono::TimeDelta;
use imbl::OrdMap;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::compiler::{non_empty, seconds, without_output};
use super::monitor::{Seen, Slot, Span, State, Watch};
use super::registry::{ParamKind, RuleSpec};
use super::selector::{Filter, Selector};
use super::{Check, Compiler, Condition, Finding, Node, Undecided};
use crate::document::{self, Problem, Table};
use crate::model::coercion::{self, TooDeep};
use crate::model::field::{Field, Tense};
use crate::model::json::{self, Style};
use crate::model::{Behavior, StepType, Time};

/// The most unspent permits that one task keeps for one rule.
const MAX_PERMITS: usize = 100_000;

pub(super) fn rules() -> Vec<RuleSpec> {
    let fields = json!({"type": ["array", "object"], "items": {"type": "string"}, "additionalProperties": {"type": "string"}});
    let description = "An earlier step of the required kind has the same values in the chosen fields.";
    let rule = RuleSpec::new("matching_predecessor_required", description, build)
        .reads_its_fields_and(&["properties.guard.result"])
        .required("required_step_type", ParamKind::StepType, "The type of step that must come first.")
        .optional("required_verb", ParamKind::Verb, "Its verb.")
        .optional("required_property_filter", ParamKind::Filter, "Values that it has. A gate must have passed, unless this names `guard.result`.")
        .required("fields", ParamKind::Other(fields), "Paths that must be equal, or a mapping from this step's paths to the earlier step's.")
        .optional("single_use", ParamKind::Flag, "Each earlier step permits one later step.")
        .target_types(true)
        .target_verb()
        .target_filter()
        .example(json!({
            "required_step_type": "step.gate", "fields": ["input.order_id", "input.amount"], "single_use": true,
            "target_step_types": ["step.resource"], "target_verb": "POST",
        }));
    vec![Freshness::params(rule)]
}

/// How recent the earlier step must be.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Freshness {
    time: Option<TimeDelta>,
    steps: Option<u64>,
}

impl Freshness {
    pub fn params(rule: RuleSpec) -> RuleSpec {
        rule.optional("within_seconds", ParamKind::Count, "The earlier step is at most this old.").optional(
            "within_steps",
            ParamKind::Count,
            "It is at most this many steps back; 1 is the last step.",
        )
    }

    pub fn read(params: Table<'_>) -> Result<Self, Problem> {
        let positive = |node: &document::Node, name: &str| match node.count(name)? {
            0 => Err(node.mistyped(name, "at least 1")),
            steps => Ok(steps),
        };
        Ok(Self {
            time: params.optional("within_seconds", seconds)?,
            steps: params.optional("within_steps", positive)?,
        })
    }

    /// The limit that a step exceeds, seen from a later one. Each is a position and a time.
    fn exceeded(self, earlier: (u32, Time), later: (u32, Time)) -> Option<String> {
        let steps = self.steps.filter(|&most| u64::from(later.0.saturating_sub(earlier.0)) > most);
        let time = self.time.filter(|&most| later.1 - earlier.1 > most);
        steps
            .map(|most| format!("more than {most} steps back"))
            .or_else(|| time.map(|most| format!("more than {} seconds old", most.num_seconds())))
    }
}

fn build(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Node, Problem> {
    let keys = ["required_step_type", "required_verb", "required_property_filter"];
    let mut required = compiler.permitting_selector(params, keys, Tense::Earlier)?;
    let names_result =
        |(field, _): &(Field, Value)| field.as_str().trim_start_matches("properties.") == "guard.result";
    let is_gate = required.kinds() == Selector::of_types(&[StepType::Gate]).kinds();
    if is_gate && !required.filter().pairs().iter().any(names_result) {
        let pairs =
            required.filter().pairs().iter().cloned().chain([(Field::new("guard.result"), "pass".into())]);
        required = Selector::new(Some(&[StepType::Gate]), None, Filter::new(pairs))
            .if_ambiguous(compiler.is_negated());
    }
    let listed = params.required("fields", |node, _| Ok(node))?;
    let paths: Vec<(&str, &document::Node)> = match listed.table("fields") {
        Ok(table) => table.entries.iter().map(|entry| (entry.key.as_str(), &entry.value)).collect(),
        Err(_) => listed
            .list("fields")?
            .iter()
            .map(|node| Ok((node.text("fields")?, node)))
            .collect::<Result<_, Problem>>()?,
    };
    let mut terms = Terms::new(required, compiler.target(params)?, Freshness::read(params)?);
    for (own, theirs) in non_empty(paths, params, "fields")? {
        terms.own_fields.push(compiler.field(own, theirs.at, Tense::Intended)?);
        terms.their_fields.push(compiler.field(theirs.text("fields")?, theirs.at, Tense::Earlier)?);
    }
    without_output(&terms.own_fields, listed.at)?;
    terms.single_use = params.optional("single_use", document::Node::flag)?.unwrap_or(false);
    Ok(terms.compile(compiler))
}

/// The digest of the values that a permit is for.
type Key = [u8; 16];

/// Why a step has no key.
enum Keyless<'a> {
    Missing(&'a Field),
    TooDeep,
}

impl From<TooDeep> for Keyless<'_> {
    fn from(_: TooDeep) -> Self {
        Self::TooDeep
    }
}

/// The first field with a number that was rounded in parsing, and so may stand for several numbers.
pub(super) fn rounded_field<'a>(fields: &'a [Field], step: &Behavior, tense: Tense) -> Option<&'a Field> {
    fields.iter().find(|field| json::is_rounded(&field.of_step(step, tense)))
}

pub(super) fn not_exact(field: &Field) -> Undecided {
    Undecided::new(format!("`{field}` has a number too large to be read exactly; send it as text"))
}

/// When each unspent permit was given, by its values and position.
#[derive(Clone, Default)]
struct Permits {
    open: OrdMap<(Key, u32), Time>,
    overflowed: bool,
    /// The values of an earlier step could not be read.
    too_deep: bool,
}

impl State for Permits {
    fn heap_bytes(&self) -> usize {
        1024 + self.open.len() * 2 * size_of::<((Key, u32), Time)>()
    }
}

impl Permits {
    fn newest(&self, key: Key) -> Option<(u32, Time)> {
        let ((found, position), at) = self.open.get_prev(&(key, u32::MAX))?;
        (*found == key).then_some((*position, *at))
    }

    fn take_oldest(&mut self, key: Key) -> Option<(u32, Time)> {
        let entry = *self.open.get_next(&(key, 0)).filter(|((found, _), _)| *found == key)?.0;
        Some((entry.1, self.open.remove(&entry)?))
    }
}

#[derive(Clone)]
pub(super) struct Terms {
    required: Selector,
    target: Selector,
    freshness: Freshness,
    own_fields: Vec<Field>,
    their_fields: Vec<Field>,
    single_use: bool,
    /// Under `not` a match forbids, so an ambiguous one must count.
    negated: bool,
    /// For each pair of fields, whether values match if a tool may take them for the same.
    merges: Vec<bool>,
}

impl Terms {
    /// Any fresh `required` step permits every `target` step.
    pub fn new(required: Selector, target: Selector, freshness: Freshness) -> Self {
        Self {
            required,
            target,
            freshness,
            own_fields: Vec::new(),
            their_fields: Vec::new(),
            single_use: false,
            negated: false,
            merges: Vec::new(),
        }
    }

    pub fn compile(mut self, compiler: &mut Compiler<'_>) -> Node {
        self.negated = compiler.is_negated();
        let merges = |(own, theirs): (&Field, &Field)| {
            self.negated && (own.may_read_input(Tense::Intended) || theirs.may_read_input(Tense::Earlier))
        };
        self.merges = self.own_fields.iter().zip(&self.their_fields).map(merges).collect();
        let Self { required, their_fields, negated, merges, .. } = &self;
        let mut identity = format!("{:?} {their_fields:?} {negated} {merges:?}", required.identity());
        let mut kinds = self.required.kinds();
        if self.single_use {
            identity += &format!(" {:?} {:?} {:?}", self.target.identity(), self.own_fields, self.freshness);
            kinds = kinds.union(self.target.kinds());
        }
        let terms = self.clone();
        // Inherited permits can only leave more of a subtask's own unspent, which matters only under `not`.
        let span = if self.single_use && self.negated { Span::Lineage } else { Span::Task };
        let watch = compiler.watch_over(span, &identity, kinds, move |seen, slot: Slot<'_, Permits>| {
            slot.update(|permits| terms.observe(seen, permits));
        });
        Node::targeted(self.target.clone(), Permitted { terms: self, watch })
    }

    /// The key of the permit that `step` needs (as the intended step) or grants (as an earlier one).
    fn key_of(&self, step: &Behavior, tense: Tense) -> Result<Key, Keyless<'_>> {
        let fields = if tense == Tense::Intended { &self.own_fields } else { &self.their_fields };
        let mut text = String::new();
        for (field, &merges) in fields.iter().zip(&self.merges) {
            let argument = if merges { field.argument(step, tense)? } else { None };
            let value = argument.unwrap_or_else(|| field.of_step(step, tense));
            if value.is_null() {
                return Err(Keyless::Missing(field));
            }
            let value = if merges { coercion::merged(&value)? } else { Cow::Borrowed(&*value) };
            json::write(&value, Style::Canonical, &mut text);
            text.push('\n');
        }
        Ok(Sha256::digest(text).first_chunk().copied().unwrap_or_default())
    }

    fn observe(&self, seen: &Seen<'_>, permits: &mut Permits) {
        // Read the step as `Intended`, so that it spends the permit that it was judged with.
        if self.single_use
            && self.target.matches(seen.step, Tense::Intended)
            && let Ok(key) = self.key_of(seen.step, Tense::Intended)
        {
            let is_stale = |permit| self.freshness.exceeded(permit, (seen.position, seen.at)).is_some();
            while permits.take_oldest(key).is_some_and(is_stale) {}
        }
        let is_certain =
            || seen.hold.is_none() && rounded_field(&self.their_fields, seen.step, Tense::Earlier).is_none();
        if !self.required.picks(seen) || !(self.negated || is_certain()) {
            return;
        }
        let key = self.key_of(seen.step, Tense::Earlier);
        permits.too_deep |= matches!(key, Err(Keyless::TooDeep));
        if let Ok(key) = key {
            if !self.single_use {
                permits.take_oldest(key);
            }
            permits.overflowed |= permits.open.len() >= MAX_PERMITS;
            if !permits.overflowed {
                permits.open.insert((key, seen.position), seen.at);
            }
        }
    }
}

struct Permitted {
    terms: Terms,
    watch: Watch<Permits>,
}

impl Permitted {
    /// The position of the best permit for this step, and why it is too old if it is.
    fn permit(&self, check: &Check<'_>) -> Option<(u32, Option<String>)> {
        let key = self.terms.key_of(check.step, Tense::Intended).ok()?;
        let of_task = |(start, permits): (u32, &Permits)| {
            let (position, at) = permits.newest(key)?;
            let age = self.terms.freshness.exceeded((start + position, at), (check.length() + 1, check.now));
            Some((start + position, age))
        };
        check.states(self.watch).filter_map(of_task).max_by_key(|(_, age)| age.is_none())
    }
}

impl Condition for Permitted {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        if check.states(self.watch).any(|(_, permits)| permits.overflowed) {
            return Err(Undecided::new(format!(
                "the task has more than {MAX_PERMITS} earlier steps to match"
            )));
        }
        if let Some(field) = rounded_field(&self.terms.own_fields, check.step, Tense::Intended) {
            return Err(not_exact(field));
        }
        let is_too_deep = || matches!(self.terms.key_of(check.step, Tense::Intended), Err(Keyless::TooDeep));
        if self.terms.negated
            && (check.states(self.watch).any(|(_, permits)| permits.too_deep) || is_too_deep())
        {
            return Err(TooDeep.into());
        }
        Ok(matches!(self.permit(check), Some((_, None))))
    }

    fn describe(&self, check: &Check<'_>, _passed: bool) -> Finding {
        let Terms { required, own_fields, single_use, .. } = &self.terms;
        if let Err(Keyless::Missing(field)) = self.terms.key_of(check.step, Tense::Intended) {
            return Finding::new(format!("this step has no `{field}` to match"));
        }
        let names: Vec<_> = own_fields.iter().map(|field| format!("`{field}`")).collect();
        let same =
            if names.is_empty() { String::new() } else { format!(" for the same {}", names.join(" and ")) };
        match self.permit(check) {
            Some((position, None)) => check.citing(position, |step| format!("{step} was {required}{same}")),
            Some((position, Some(age))) => {
                check.citing(position, |step| format!("{step} was {required}{same}, but is {age}"))
            }
            None if *single_use => Finding::new(format!("no unused earlier step is {required}{same}")),
            None => Finding::new(format!("no earlier step is {required}{same}")),
        }
    }
}
