//! Picks out steps by type, verb, filter and status.

use std::fmt::Write;
use std::slice;

use serde_json::Value;

use super::monitor::Seen;
use crate::model::field::{Field, Tense};
use crate::model::json::{self, Style};
use crate::model::{Behavior, Kind, KindSet, Named, Status, StepType, Verb};

/// Paths and the values that they must equal, sorted by path.
#[derive(Debug, Clone, Default)]
pub(crate) struct Filter(Vec<(Field, Value)>);

impl Filter {
    pub fn new(pairs: impl IntoIterator<Item = (Field, Value)>) -> Self {
        let spelt = |(field, value): (Field, Value)| {
            let value = field.spelling_of(value);
            (field, value)
        };
        let mut pairs: Vec<_> = pairs.into_iter().map(spelt).collect();
        pairs.sort_by(|(a, _), (b, _)| a.as_str().cmp(b.as_str()));
        Self(pairs)
    }

    pub fn pairs(&self) -> &[(Field, Value)] {
        &self.0
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Selector {
    kinds: KindSet,
    filter: Filter,
    /// The statuses that an earlier step may have; `None` means all.
    statuses: Option<&'static [Status]>,
    /// Whether it picks a step that fits the filter on only some readings of its arguments.
    if_ambiguous: bool,
    /// Reads as a noun phrase in a reason.
    text: String,
}

impl Selector {
    /// `None` for `types` or `verb` means any.
    pub fn new(types: Option<&[StepType]>, verb: Option<Verb>, filter: Filter) -> Self {
        let kinds = KindSet::matching(|kind| {
            types.is_none_or(|types| types.contains(&kind.step_type))
                && verb.is_none_or(|v| kind.verb == Some(v))
        });
        let mut text = match types {
            None => "any step".into(),
            Some([]) => "a step of an empty list of types".into(),
            Some(types) => StepType::ALL
                .iter()
                .filter(|t| types.contains(t))
                .map(|t| t.name())
                .collect::<Vec<_>>()
                .join(" or "),
        };
        if let Some(verb) = verb {
            let _ = write!(text, " {verb}");
        }
        for (index, (field, value)) in filter.pairs().iter().enumerate() {
            let _ = write!(text, " {} {field}=", if index == 0 { "with" } else { "and" });
            json::write(value, Style::Canonical, &mut text);
        }
        Self { kinds, filter, statuses: None, if_ambiguous: false, text }
    }

    /// Sets whether it picks a step that fits on only some readings of its arguments.
    pub fn if_ambiguous(self, picks: bool) -> Self {
        // Selectors that read no argument stay equal, and so share their monitors.
        let may_convert = |(field, wanted): &(Field, Value)| {
            field.may_read_input(Tense::Intended) || (field.may_read_properties() && !wanted.is_string())
        };
        let reads_input = self.filter.pairs().iter().any(may_convert);
        Self { if_ambiguous: picks && reads_input, ..self }
    }

    pub fn within(self, kinds: KindSet) -> Self {
        Self { kinds: self.kinds.intersection(kinds), ..self }
    }

    /// Picks only the earlier steps that have one of `statuses`.
    pub fn with_statuses(self, statuses: &'static [Status]) -> Self {
        Self { statuses: Some(statuses), ..self }
    }

    pub fn any() -> Self {
        Self::new(None, None, Filter::default())
    }

    pub fn of_types(types: &[StepType]) -> Self {
        Self::new(Some(types), None, Filter::default())
    }

    /// Its text with no word of the status.
    pub fn noun(&self) -> &str {
        &self.text
    }

    pub fn kinds(&self) -> KindSet {
        self.kinds
    }

    pub fn filter(&self) -> &Filter {
        &self.filter
    }

    pub fn matches(&self, step: &Behavior, tense: Tense) -> bool {
        self.matches_as(step.kind(), step, tense)
    }

    /// Whether it picks an earlier step.
    pub fn picks(&self, seen: &Seen<'_>) -> bool {
        self.statuses.is_none_or(|statuses| statuses.contains(&seen.status()))
            && self.matches(seen.step, Tense::Earlier)
    }

    /// As [`Self::matches`], where the step's kind is at hand.
    pub fn matches_as(&self, kind: Kind, step: &Behavior, tense: Tense) -> bool {
        let holds = |(field, wanted): &(Field, Value)| {
            field.is_among_or(self.if_ambiguous, step, tense, slice::from_ref(wanted))
        };
        self.kinds.contains(kind) && self.filter.pairs().iter().all(holds)
    }

    /// Equal for selectors that pick the same steps, and for no others.
    pub fn identity(&self) -> String {
        let mut identity =
            format!("{:?}{:?}{}", self.kinds, self.statuses, if self.if_ambiguous { "?" } else { "" });
        for (field, value) in self.filter.pairs() {
            let _ = write!(identity, "{:?}", field.as_str());
            json::write(value, Style::Canonical, &mut identity);
        }
        identity
    }
}

impl std::fmt::Display for Selector {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let status = if self.statuses == Some(&[Status::Done]) { "a completed " } else { "" };
        write!(f, "{status}{}", self.text)
    }
}
