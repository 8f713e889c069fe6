//! The rule that limits a count, a distinct count or a sum over a sliding window.

mod groups;

use std::borrow::Cow;
use std::collections::HashSet;

use chrono::TimeDelta;
use imbl::OrdMap;
use serde_json::{Value, json};

use super::compiler::{seconds, without_output};
use super::matching::{not_exact, rounded_field};
use super::monitor::{Seen, Slot, State, Watch};
use super::registry::{ParamKind, RuleSpec};
use super::text::digest;
use super::{Check, Compiler, Condition, Finding, Node, Undecided};
use crate::document::{self, Problem, Table};
use crate::model::coercion::{self, TooDeep};
use crate::model::field::{Field, Tense};
use crate::model::json::{self, Style};
use crate::model::{Behavior, Named, Time, named};

/// The most entries in one window.
const MAX_ENTRIES: usize = 250_000;
/// Totals are fixed-point numbers with this many decimals, so adding and subtracting is exact.
const DECIMALS: usize = 12;
const ONE: u128 = 10_u128.pow(DECIMALS as u32);
const MAX_LIMIT: f64 = 1e18;

named! {
    enum Aggregate as "aggregate" {
        Count = "count",
        Distinct = "distinct",
        Sum = "sum",
    }
}

named! {
    enum Per as "span" {
        Task = "task",
        Agent = "agent",
    }
}

pub(super) fn rules() -> Vec<RuleSpec> {
    let one_of = |names| ParamKind::Other(json!({"enum": names}));
    let description =
        "The count, distinct count or sum over the window, with this step, is within the limit.";
    vec![
        RuleSpec::new("window_limit", description, build)
            .reads_its_fields_and(&[])
            .required("step_type", ParamKind::StepType, "The type of step to count and limit.")
            .optional("verb", ParamKind::Verb, "Only steps with this verb.")
            .optional("property_filter", ParamKind::Filter, "Only steps with these values.")
            .required("window_seconds", ParamKind::Count, "How far back the window reaches.")
            .required("limit", ParamKind::Number, "The most that one window may hold.")
            .optional("aggregate", one_of(Aggregate::names()), "`count` (the default), `distinct` or `sum`.")
            .optional("field", ParamKind::Text, "What `distinct` and `sum` read.")
            .optional("group_by", ParamKind::Text, "Keep a window for each value of this field.")
            .optional(
                "per",
                one_of(Per::names()),
                "`task` (the default), or `agent` for all of an agent's tasks.",
            )
            .example(json!({
                "step_type": "step.resource", "verb": "POST", "aggregate": "sum", "field": "input.amount",
                "group_by": "input.recipient", "limit": 5000, "window_seconds": 3600, "per": "agent",
            })),
    ]
}

fn build(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Node, Problem> {
    let counted = compiler.selector(params, ["step_type", "verb", "property_filter"], Tense::Intended)?;
    let per = params.optional("per", document::Node::word)?.unwrap_or(Per::Task);
    let mut field =
        |key| params.get(key).map(|_| compiler.field_param(params, key, Tense::Intended)).transpose();
    let measure = Measure {
        aggregate: params.optional("aggregate", document::Node::word)?.unwrap_or(Aggregate::Count),
        field: field("field")?,
        group_by: field("group_by")?,
        window: params.required("window_seconds", seconds)?,
        converting: !compiler.is_negated(),
    };
    if measure.field.is_some() == (measure.aggregate == Aggregate::Count) {
        let message = "`field` is needed by the aggregates `distinct` and `sum`, and by no other";
        return Err(
            Problem::new(params.position_of("field"), message).help("set `aggregate` and `field` together")
        );
    }
    let filtered = counted.filter().pairs().iter().map(|(field, _)| field);
    without_output(filtered.chain(&measure.field).chain(&measure.group_by), params.at)?;
    let limit = params.required("limit", |node, name| match node.number(name)? {
        limit if (0.0..=MAX_LIMIT).contains(&limit) => Ok(limit),
        _ => Err(node.mistyped(name, "from 0 to 1e18")),
    })?;
    let (identity, picks, kept) = (format!("{measure:?}"), counted.clone(), measure.clone());
    let observe =
        move |seen: &Seen<'_>, slot: Slot<'_, Window>| slot.update(|window| window.observe(&kept, seen));
    let watch = match per {
        Per::Agent => compiler.watch_agent(&identity, &counted, Tense::Intended, measure.window, observe),
        Per::Task => compiler.watch(&(identity + &counted.identity()), counted.kinds(), move |seen, slot| {
            if picks.matches(seen.step, Tense::Intended) {
                observe(seen, slot);
            }
        }),
    };
    Ok(Node::targeted(counted, Limit { measure, per, limit: units(limit), watch }))
}

/// An amount as its decimal digits say, rounded up. A negative one refunds nothing, and one beyond
/// every limit is capped, so that no total overflows.
fn units(amount: f64) -> u128 {
    let text = if amount > 0.0 { amount.min(MAX_LIMIT * 10.0).to_string() } else { return 0 };
    let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
    let digits = whole.bytes().chain(fraction.bytes().chain(std::iter::repeat(b'0')).take(DECIMALS));
    digits.fold(0, |units, digit| units * 10 + u128::from(digit - b'0'))
        + u128::from(fraction.len() > DECIMALS)
}

fn shown(units: u128) -> String {
    let text = format!("{}.{:0DECIMALS$}", units / ONE, units % ONE);
    text.trim_end_matches('0').trim_end_matches('.').into()
}

/// What one step adds to one group.
#[derive(Clone, Copy)]
struct Entry {
    group: u64,
    /// For a distinct count: the value, which counts once however many entries have it.
    item: Option<u64>,
    amount: u128,
}

#[derive(Debug, Clone)]
struct Measure {
    aggregate: Aggregate,
    field: Option<Field>,
    group_by: Option<Field>,
    window: TimeDelta,
    /// Arguments count as the tool may read them. Not so under `not`, where a larger total permits.
    converting: bool,
}

impl Measure {
    fn read<'a>(field: Option<&Field>, step: &'a Behavior) -> Cow<'a, Value> {
        field.map_or(Cow::Owned(Value::Null), |field| field.of_step(step, Tense::Intended))
    }

    /// The field's value, if it is an argument that counts as the tool may read it.
    fn argument<'a>(
        &self,
        field: Option<&Field>,
        step: &'a Behavior,
    ) -> Result<Option<Cow<'a, Value>>, TooDeep> {
        field.filter(|_| self.converting).map_or(Ok(None), |field| field.argument(step, Tense::Intended))
    }

    /// `None` if the field of a sum holds something other than a number.
    fn amount(&self, step: &Behavior) -> Result<Option<u128>, TooDeep> {
        if self.aggregate != Aggregate::Sum {
            return Ok(Some(ONE));
        }
        let field = self.field.as_ref();
        Ok(match self.argument(field, step)?.unwrap_or_else(|| Self::read(field, step)).as_ref() {
            Value::Null => Some(0),
            value => json::number(value).filter(|amount| amount.is_finite()).map(units),
        })
    }

    fn groups(&self, step: &Behavior) -> Result<Vec<u64>, TooDeep> {
        let Some(argument) = self.argument(self.group_by.as_ref(), step)? else {
            return Ok(groups::of(&Self::read(self.group_by.as_ref(), step)));
        };
        Ok(match coercion::merged(&argument)? {
            Cow::Owned(merged) => groups::of_both(&argument, &merged),
            Cow::Borrowed(_) => groups::of(&argument),
        })
    }

    /// Sorted by group. `None` if no window could hold them.
    fn entries(&self, step: &Behavior) -> Result<Option<Vec<Entry>>, TooDeep> {
        // Spellings are merged for groups but not for distinct values. Both choices can only raise a total.
        let groups = self.groups(step)?;
        let argument = self.argument(self.field.as_ref(), step)?;
        let items: Vec<_> = match self.aggregate {
            Aggregate::Distinct => {
                let parsed = argument.as_deref().map_or(Ok(None), coercion::parsed)?;
                let list = parsed.filter(|parsed| parsed.as_array().is_some_and(|items| items.len() > 1));
                let value = list.map(Cow::Owned).or_else(|| argument.clone());
                let value = value.unwrap_or_else(|| Self::read(self.field.as_ref(), step));
                let items = value.as_array().filter(|items| !items.is_empty());
                let exactly = |item: &Value| {
                    let mut text = String::new();
                    json::write(item, Style::Canonical, &mut text);
                    Some(digest(text))
                };
                items.map_or(std::slice::from_ref(&*value), Vec::as_slice).iter().map(exactly).collect()
            }
            _ => vec![None],
        };
        // A step is refused for an amount such as `1_000`, but may be recorded all the same.
        let converted = || Some(units(coercion::number(argument.as_deref()?)?.as_f64()?));
        let amount = self.amount(step)?.or_else(converted).unwrap_or(0);
        let of_group = |&group: &u64| items.iter().map(move |&item| Entry { group, item, amount });
        Ok((groups.len().saturating_mul(items.len()) <= MAX_ENTRIES)
            .then(|| groups.iter().flat_map(of_group).collect()))
    }
}

#[derive(Clone, Default)]
struct Window {
    /// Keyed by expiry time, hold and serial number. A step in flight has the latest possible expiry.
    entries: OrdMap<(Time, Option<u64>, u64), Entry>,
    serial: u64,
    totals: OrdMap<u64, u128>,
    /// How many entries have each group and item.
    copies: OrdMap<(u64, u64), u32>,
    /// Set when a step did not fit in the window: totals are unreliable until that step would have left.
    blind_until: Option<Time>,
}

impl State for Window {
    /// Allows for the nodes of an `OrdMap` being half empty.
    fn heap_bytes(&self) -> usize {
        2048 + self.entries.len() * 192 + (self.totals.len() + self.copies.len()) * 56
    }

    fn expire(&mut self, now: Time) {
        while let Some(key) = self.entries.get_min().map(|(key, _)| *key).filter(|key| key.0 <= now) {
            self.remove(key);
        }
        self.blind_until = self.blind_until.filter(|&until| until > now);
    }

    fn release(&mut self, hold: u64) {
        let start = (Time::MAX_UTC, Some(hold), 0);
        while let Some(key) =
            self.entries.get_next(&start).map(|(key, _)| *key).filter(|key| key.1 == Some(hold))
        {
            self.remove(key);
        }
    }
}

impl Window {
    fn observe(&mut self, measure: &Measure, seen: &Seen<'_>) {
        self.expire(seen.at);
        let end = seen.at.checked_add_signed(measure.window).unwrap_or(Time::MAX_UTC);
        let Some(entries) = measure.entries(seen.step).ok().flatten().filter(|new| self.has_room_for(new))
        else {
            self.blind_until = self.blind_until.max(Some(end));
            return;
        };
        for entry in entries {
            self.serial += 1;
            self.entries.insert((seen.hold.map_or(end, |_| Time::MAX_UTC), seen.hold, self.serial), entry);
            let is_new = entry.item.is_none_or(|item| {
                let copies = self.copies.entry((entry.group, item)).or_insert(0);
                *copies += 1;
                *copies == 1
            });
            if is_new && entry.amount > 0 {
                *self.totals.entry(entry.group).or_insert(0) += entry.amount;
            }
        }
    }

    fn has_room_for(&self, entries: &[Entry]) -> bool {
        self.entries.len() + entries.len() <= MAX_ENTRIES
    }

    fn remove(&mut self, key: (Time, Option<u64>, u64)) {
        let Some(Entry { group, item, amount }) = self.entries.remove(&key) else { return };
        if let Some(item) = item
            && let Some(copies @ 2..) = self.copies.remove(&(group, item))
        {
            self.copies.insert((group, item), copies - 1);
        } else if let Some(total) = self.totals.remove(&group).filter(|&total| total > amount) {
            self.totals.insert(group, total - amount);
        }
    }

    fn total(&self, group: u64) -> u128 {
        self.totals.get(&group).copied().unwrap_or(0)
    }
}

/// Whether a group stays within `limit` when `entries`, all of that group, join those of `windows`.
fn fits(windows: &[Cow<'_, Window>], entries: &[Entry], limit: u128) -> bool {
    let Some(&Entry { group, item, .. }) = entries.first() else { return true };
    let totals = || windows.iter().map(|window| window.total(group));
    let at_most = totals().chain(entries.iter().map(|entry| entry.amount)).sum::<u128>();
    if item.is_none() || at_most <= limit {
        return at_most <= limit;
    }
    // A value that several tasks share counts once. To save time, the fullest window is not iterated.
    let mut others: Vec<_> = windows.iter().collect();
    others.sort_by_key(|window| window.total(group));
    let fullest = others.pop();
    let kept = others.iter().flat_map(|window| window.copies.range((group, 0)..=(group, u64::MAX)));
    let items = kept.map(|((_, item), _)| *item).chain(entries.iter().filter_map(|entry| entry.item));
    let is_new = |item: &u64| fullest.is_none_or(|window| !window.copies.contains_key(&(group, *item)));
    let further = items.filter(is_new).collect::<HashSet<_>>().len();
    fullest.map_or(0, |window| window.total(group)) + further as u128 * ONE <= limit
}

struct Limit {
    measure: Measure,
    per: Per,
    limit: u128,
    watch: Watch<Window>,
}

impl Condition for Limit {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        if let (None, Some(field)) = (self.measure.amount(check.step)?, &self.measure.field) {
            return Err(Undecided::new(format!("`{field}` is not a number")));
        }
        if self.measure.aggregate == Aggregate::Distinct
            && let Some(field) = rounded_field(self.measure.field.as_slice(), check.step, Tense::Intended)
        {
            return Err(not_exact(field));
        }
        let windows: Vec<_> = match self.per {
            Per::Task => check.states(self.watch).map(|(_, window)| Cow::Borrowed(window)).collect(),
            Per::Agent => {
                let mut window = check.agent_cells.get(self.watch).map(Cow::Borrowed).unwrap_or_default();
                check.own_hold.into_iter().for_each(|hold| window.to_mut().release(hold));
                vec![window]
            }
        };
        let can_count = |entries: &Vec<Entry>| {
            windows.iter().all(|window| window.blind_until.is_none() && window.has_room_for(entries))
        };
        let Some(entries) = self.measure.entries(check.step)?.filter(can_count) else {
            return Err(Undecided::new(format!("the window would hold more than {MAX_ENTRIES} entries")));
        };
        Ok(entries.chunk_by(|a, b| a.group == b.group).all(|group| fits(&windows, group, self.limit)))
    }

    /// The reason omits the sum, which for a first step would reveal that step's own value.
    fn describe(&self, _: &Check<'_>, passed: bool) -> Finding {
        let Measure { aggregate, field, group_by, window, .. } = &self.measure;
        let what = match (aggregate, field) {
            (Aggregate::Sum, Some(field)) => format!("the sum of `{field}`"),
            (_, Some(field)) => format!("the number of different `{field}`"),
            (_, None) => "the number of such steps".into(),
        };
        let group = group_by.as_ref().map(|field| format!(" for this `{field}`")).unwrap_or_default();
        let (per, seconds, limit) = (self.per, window.num_seconds(), shown(self.limit));
        let is = if passed { "within" } else { "over" };
        Finding::new(format!(
            "with this step, {what}{group} in the {per}'s last {seconds} seconds is {is} the limit of {limit}"
        ))
        .with("limit", limit.parse::<Value>().unwrap_or_default())
    }
}
