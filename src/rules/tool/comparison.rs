//! One test of one value. Both formats' operators are spelt with these.

use std::cmp::Ordering;

use serde_json::{Number, Value};

use super::{Domains, Operand, Search, hosts_in};
use crate::model::coercion;
use crate::model::json::{self, Style};
use crate::rules::pattern::{Anchor, Pattern};
use crate::rules::{Check, Condition, Finding, Undecided};

pub(crate) enum Test {
    Present,
    OneOf(Vec<Value>),
    NoneOf(Vec<Value>),
    /// The value lies on `side` of the limit.
    Beyond {
        limit: Number,
        side: Ordering,
        or_equal: bool,
    },
    // These four are false on anything but text.
    Contains(String),
    StartsWith(String),
    EndsWith(String),
    Matches(Search),
    /// Searches text, and anything else as compact JSON.
    Search(Search),
    /// Every host in the value is inside these domains or, if not `inside`, none is.
    Hosts {
        domains: Domains,
        inside: bool,
    },
    /// A list has this item, or this text inside an object or a list; in anything else, its text occurs.
    Includes {
        item: Value,
        text: String,
        ignore_case: bool,
    },
    Python(Pattern),
    /// The pattern cannot be run to its end.
    Exhausts(Pattern),
}

impl Test {
    pub fn includes(item: Value, ignore_case: bool) -> Self {
        let text = if ignore_case { folded(&json::text(&item)) } else { json::text(&item).into_owned() };
        Self::Includes { item, text, ignore_case }
    }

    /// A search in the syntax of Python's `re`, with its default of a `.` that stops at a line break.
    pub fn python(source: &str, ignore_case: bool) -> Result<Self, String> {
        let is_flags = |flags: &str| !flags.is_empty() && flags.chars().all(|c| "aimsux".contains(c));
        let (mut rest, mut flags) = (source, String::from(if ignore_case { "i" } else { "" }));
        while let Some((own, after)) =
            rest.strip_prefix("(?").and_then(|rest| rest.split_once(')')).filter(|(own, _)| is_flags(own))
        {
            flags.extend(own.chars().filter(|&flag| flag != 'i' || !ignore_case));
            rest = after;
        }
        // Alone first, so that a stray bracket cannot close the group put around it.
        Pattern::new(source, Anchor::Anywhere, 0)?;
        let (off, end) =
            (if flags.contains('s') { "" } else { "-s" }, if flags.contains('x') { "\n" } else { "" });
        Pattern::new(&format!("(?{flags}{off}:{rest}{end})"), Anchor::Anywhere, 0).map(Self::Python)
    }

    /// For a test that can reach a step limit, the test of whether it does.
    pub fn failure(&self) -> Option<Self> {
        match self {
            Self::Python(pattern) if pattern.screened_form().is_none() => {
                Pattern::new(pattern.source(), Anchor::Anywhere, 0).ok().map(Self::Exhausts)
            }
            _ => None,
        }
    }

    fn holds(&self, value: &Value, field: &str) -> Result<bool, Undecided> {
        match (self, value) {
            (Self::Matches(search) | Self::Search(search), Value::String(text)) => Ok(search.is_match(text)),
            _ => self.holds_otherwise(value, field),
        }
    }

    /// Tests an argument. Returns `worst` if any way in which the tool may read the value gives `worst`.
    fn at_worst(&self, value: &Value, field: &str, worst: bool) -> Result<bool, Undecided> {
        let exact = self.holds(value, field)?;
        let differs = exact != worst && !coercion::is_plain(value) && self.may_give(value, field, worst)?;
        Ok(if differs { worst } else { exact })
    }

    /// Whether the test gives `outcome` on some conversion of the value. Tests that apply only to text
    /// are not tried on conversions.
    fn may_give(&self, value: &Value, field: &str, outcome: bool) -> Result<bool, Undecided> {
        let holds = |value: &Value| self.holds(value, field);
        match self {
            Self::OneOf(values) => Ok(outcome && coercion::may_be_among(value, values)?),
            Self::NoneOf(values) => Ok(!outcome && coercion::may_be_among(value, values)?),
            Self::Beyond { .. } => {
                coercion::number(value).map_or(Ok(false), |number| Ok(holds(&number.into())? == outcome))
            }
            Self::Includes { item, .. } if outcome && may_have(value, item)? => Ok(true),
            Self::Search(_) | Self::Hosts { .. } | Self::Includes { .. } | Self::Python(_) => {
                coercion::may_give(value, outcome, holds)
            }
            Self::Contains(_) | Self::StartsWith(_) | Self::EndsWith(_) | Self::Matches(_) => Ok(false),
            Self::Present | Self::Exhausts(_) => Ok(false),
        }
    }

    /// Anything but a pattern on text.
    fn holds_otherwise(&self, value: &Value, field: &str) -> Result<bool, Undecided> {
        let text = value.as_str();
        Ok(match self {
            Self::Present => true,
            Self::OneOf(values) => values.iter().any(|own| json::equal(own, value)),
            Self::NoneOf(values) => !values.iter().any(|own| json::equal(own, value)),
            Self::Contains(part) => text.is_some_and(|text| text.contains(part)),
            Self::StartsWith(part) => text.is_some_and(|text| text.starts_with(part)),
            Self::EndsWith(part) => text.is_some_and(|text| text.ends_with(part)),
            Self::Matches(_) => false,
            Self::Search(search) => {
                let mut compact = String::new();
                json::write(value, Style::Compact, &mut compact);
                search.is_match(&compact)
            }
            _ if value.is_null() => false,
            Self::Beyond { limit, side, or_equal } => {
                let order = order(value, limit).ok_or_else(|| {
                    Undecided::new(format!("`{field}` is not a number, so it cannot be compared"))
                })?;
                order == *side || (*or_equal && order.is_eq())
            }
            Self::Hosts { .. } if value.is_number() || value.is_boolean() => false,
            Self::Hosts { domains, inside } => {
                let hosts = hosts_in(value)
                    .ok_or_else(|| Undecided::new(format!("`{field}` names no host that can be checked")))?;
                match hosts.iter().filter(|host| domains.contains(host)).count() {
                    0 => !inside,
                    count if count == hosts.len() => *inside,
                    _ => {
                        return Err(Undecided::new(format!(
                            "`{field}` names hosts inside and outside the domains"
                        )));
                    }
                }
            }
            Self::Includes { item, text: part, ignore_case } => {
                let occurs =
                    |text: &str| if *ignore_case { folded(text).contains(part) } else { text.contains(part) };
                match value {
                    Value::Array(items) => items.iter().any(|own| match own {
                        Value::String(own) if *ignore_case && item.is_string() => folded(own) == *part,
                        Value::Array(_) | Value::Object(_) if item.is_string() => {
                            occurs(&json::text(own)) || any_string(own, &occurs)
                        }
                        _ => json::equal(own, item),
                    }),
                    _ => occurs(&json::text(value)),
                }
            }
            Self::Python(pattern) => pattern.is_match(&json::text(value))?,
            Self::Exhausts(pattern) => pattern.is_match(&json::text(value)).is_err(),
        })
    }
}

/// Whether the value is a list, or one as JSON text, with an item that may be read as `item`.
fn may_have(value: &Value, item: &Value) -> Result<bool, Undecided> {
    let parsed = coercion::parsed(value)?;
    for own in parsed.as_ref().unwrap_or(value).as_array().into_iter().flatten() {
        if coercion::may_be_among(own, std::slice::from_ref(item))? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Tests the strings themselves, whose quotes and line breaks JSON text would escape.
fn any_string(value: &Value, test: &impl Fn(&str) -> bool) -> bool {
    match value {
        Value::String(text) => test(text),
        Value::Array(items) => items.iter().any(|item| any_string(item, test)),
        Value::Object(members) => members.values().any(|member| any_string(member, test)),
        _ => false,
    }
}

/// Letter by letter, so that a letter folds the same wherever it stands.
fn folded(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    text.chars().flat_map(char::to_uppercase).flat_map(char::to_lowercase).collect()
}

/// Whole numbers are compared exactly, also past 2^53.
fn order(value: &Value, limit: &Number) -> Option<Ordering> {
    let whole = match value {
        Value::String(text) => text.trim().parse().ok(),
        _ => value.as_number().and_then(json::whole),
    };
    match whole.zip(json::whole(limit)) {
        Some((value, limit)) => Some(value.cmp(&limit)),
        None => json::number(value)?.partial_cmp(&limit.as_f64()?),
    }
}

pub(crate) struct Comparison {
    /// The operand, as its author wrote it.
    pub field: String,
    pub operand: Operand,
    pub test: Test,
    /// The outcome when the value is missing.
    pub if_missing: bool,
}

impl Condition for Comparison {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        let worst = check.is_negated();
        let of_argument = |value: &Value| self.test.at_worst(value, &self.field, worst);
        // The common case, a named argument, is read directly.
        if let (Operand::Arguments(Some(path)), Some(input)) = (&self.operand, &check.step.input) {
            let outcome = path.read(input)?.map_or(Ok(self.if_missing), of_argument)?;
            if outcome == worst {
                return Ok(outcome);
            }
            return path.inside_text(input)?.as_ref().map_or(Ok(outcome), of_argument);
        }
        let outcome = match self.operand {
            Operand::Arguments(_) => self.operand.satisfies(check, of_argument)?,
            _ => self.operand.satisfies(check, |value| self.test.holds(value, &self.field))?,
        };
        Ok(outcome.unwrap_or(self.if_missing))
    }

    fn reads(&self) -> Vec<String> {
        Vec::from_iter(self.operand.path())
    }

    fn describe(&self, _: &Check<'_>, passed: bool) -> Finding {
        let meets = if passed { "meets" } else { "does not meet" };
        Finding::new(format!("`{}` {meets} the condition", self.field)).with("field", self.field.as_str())
    }
}
