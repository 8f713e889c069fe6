//! One list of tool rules, indexed so that a call skips the rules that name only other tools.

use std::sync::{Arc, OnceLock};

use super::{ToolRule, Trigger};
use crate::model::PolicyResult;
use crate::rules::tool::{Bytes, Outline};

/// How many rules one `Sieve` covers: one for each bit of a `u64`.
const GROUP: usize = u64::BITS as usize;

/// For each first byte, last byte and length of a name, the rules of a group that it may match.
struct Sieve {
    first: [u64; 256],
    last: [u64; 256],
    length: [u64; 256],
}

/// Long names share the last entry.
fn length_entry(length: usize) -> u8 {
    u8::try_from(length).unwrap_or(u8::MAX)
}

impl Sieve {
    fn of(rules: &[ToolRule]) -> Self {
        let mut sieve = Self { first: [0; 256], last: [0; 256], length: [0; 256] };
        for (bit, rule) in rules.iter().enumerate() {
            match rule.when.tool_names() {
                Some(globs) => globs.iter().for_each(|glob| sieve.admit(bit, glob.outline())),
                None => sieve.admit(bit, Outline::ANY),
            }
        }
        sieve
    }

    fn admit(&mut self, bit: usize, Outline { first, last, length }: Outline) {
        let length = length.map_or(Bytes::ANY, |length| Bytes::from_iter([length_entry(length)]));
        for (table, entries) in [(&mut self.first, first), (&mut self.last, last), (&mut self.length, length)]
        {
            for (entry, rules) in (0..=u8::MAX).zip(table) {
                *rules |= u64::from(entries.contains(entry)) << bit;
            }
        }
    }

    fn sift(&self, name: &[u8]) -> u64 {
        let rules = |table: &[u64; 256], entry: Option<&u8>| {
            entry.and_then(|&entry| table.get(usize::from(entry)).copied()).unwrap_or(u64::MAX)
        };
        rules(&self.first, name.first())
            & rules(&self.last, name.last())
            & rules(&self.length, Some(&length_entry(name.len())))
    }
}

pub(crate) struct ToolList {
    pub trigger: Trigger,
    /// In the order they run.
    pub rules: Vec<ToolRule>,
    sieves: Vec<Sieve>,
    /// Each rule's result when it matches, made the first time that it does.
    matched: Vec<OnceLock<Arc<[PolicyResult]>>>,
}

impl ToolList {
    pub(super) fn new(trigger: Trigger, mut rules: Vec<ToolRule>) -> Self {
        rules.sort_by_key(|rule| rule.rank);
        let sieves = rules.chunks(GROUP).map(Sieve::of).collect();
        Self { trigger, sieves, matched: vec![OnceLock::new(); rules.len()], rules }
    }

    /// The rules that a call of `tool` may match, in order, each with its place.
    pub fn candidates<'a>(&'a self, tool: &'a str) -> impl Iterator<Item = (usize, &'a ToolRule)> {
        let (mut next_group, mut left) = (0, 0_u64);
        std::iter::from_fn(move || {
            while left == 0 {
                left = self.sieves.get(next_group)?.sift(tool.as_bytes());
                next_group += 1;
            }
            let place = (next_group - 1) * GROUP + left.trailing_zeros() as usize;
            left &= left - 1;
            Some((place, self.rules.get(place)?))
        })
    }

    /// [`ToolRule::result`] of a plain match, for the rule at `place`.
    pub fn matched(&self, place: usize) -> Option<&Arc<[PolicyResult]>> {
        let rule = self.rules.get(place)?;
        Some(self.matched.get(place)?.get_or_init(|| [rule.result(None)].into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Effect;
    use crate::rules::Node;
    use crate::rules::tool::{Glob, Names, Subject};

    /// Every text of up to `most` of these parts.
    fn texts(parts: &[&str], most: u32) -> Vec<String> {
        let spell = |length: u32, number: usize| -> String {
            (0..length).map(|place| parts[number / parts.len().pow(place) % parts.len()]).collect()
        };
        (0..=most).flat_map(|length| (0..parts.len().pow(length)).map(move |n| spell(length, n))).collect()
    }

    #[test]
    fn no_rule_that_names_the_tool_is_skipped() {
        let long = "a".repeat(300);
        let mut globs = texts(&["a", "é", "*", "?", "[ab]", "]"], 3);
        globs.push(long.clone());
        let rule = |glob: &String| {
            let globs = vec![Glob::new(glob).unwrap(), Glob::new("bé").unwrap()];
            let when = Node::leaf(Names { subject: Subject::Tool, globs });
            ToolRule::new("rule", "test", "list", Trigger::BeforeCall, Effect::Deny, when)
        };
        let list = ToolList::new(Trigger::BeforeCall, globs.iter().map(rule).collect());
        for tool in texts(&["a", "b", "é", "]"], 4).into_iter().chain([long]) {
            let names_it =
                |rule: &ToolRule| rule.when.tool_names().unwrap().iter().any(|glob| glob.is_match(&tool));
            let sifted = list.candidates(&tool).filter(|(_, rule)| names_it(rule)).map(|(place, _)| place);
            let all = (0..globs.len()).filter(|&place| names_it(&list.rules[place]));
            assert_eq!(sifted.collect::<Vec<_>>(), all.collect::<Vec<_>>(), "{tool}");
        }
        assert!(list.candidates("xyz").count() < globs.len() / 2);
    }
}
