//! The fixed grammar. Every word of a sentence is accounted for, or the sentence is refused.

use serde_json::{Value, json};

use super::super::action::ActionType;
use super::words::{self, spellings};
use crate::model::json;
use crate::policy::Inventory;
use crate::policy::inventory::{Argument, Tool};

const COMPARISONS: &[(&[&str], &str)] = &[
    (&["greater", "than"], ">"),
    (&["more", "than"], ">"),
    (&["above"], ">"),
    (&["less", "than"], "<"),
    (&["below"], "<"),
    (&["equal", "to"], "=="),
];
const BLOCKING: &[&[&str]] = &[
    &["not", "allowed"],
    &["not", "permitted"],
    &["may", "not"],
    &["must", "not"],
    &["should", "not"],
    &["cannot"],
    &["can't"],
];
/// Words that narrow nothing, whatever the tool.
const FILLERS: &[&str] = &[
    "the",
    "a",
    "an",
    "it",
    "this",
    "that",
    "is",
    "are",
    "be",
    "to",
    "you",
    "we",
    "agent",
    "agents",
    "tool",
    "call",
    "calls",
    "called",
    "calling",
    "action",
    "request",
    "operation",
    "use",
    "used",
    "run",
    "made",
    "done",
    "sent",
    "executed",
    "processed",
    "performed",
    "submitted",
    "transaction",
    "requested",
    "proceed",
    "continue",
    "happen",
];
/// Words that show a further condition, or turn the meaning round.
const QUALIFIERS: &[&str] = &[
    "if",
    "unless",
    "except",
    "when",
    "whenever",
    "while",
    "where",
    "until",
    "only",
    "without",
    "provided",
    "but",
    "and",
    "or",
    "nor",
    "not",
    "no",
    "non",
    "never",
    "don't",
    "otherwise",
    "else",
    "than",
    "above",
    "below",
    "over",
    "under",
    "before",
    "after",
    "during",
    "outside",
    "for",
    "on",
    "in",
    "at",
    "from",
    "by",
];

#[derive(Clone, PartialEq)]
pub(super) struct Leaf {
    pub field: String,
    pub operator: &'static str,
    pub value: Option<Value>,
}

impl Leaf {
    fn of(argument: &Argument, operator: &'static str, value: Option<Value>) -> Self {
        Self { field: format!("tool_args.{}", argument.term.id), operator, value }
    }

    pub fn to_json(&self) -> Value {
        match &self.value {
            Some(value) => json!({"field": self.field, "operator": self.operator, "value": value}),
            None => json!({"field": self.field, "operator": self.operator}),
        }
    }
}

/// What a sentence says if it is about one tool, and what of it could not be read.
#[derive(Default)]
pub(super) struct Reading {
    pub conditions: Vec<Leaf>,
    pub intent: Option<ActionType>,
    pub names_tool: bool,
    pub missing_terms: Vec<String>,
    pub errors: Vec<String>,
}

pub(super) struct Grammar<'a> {
    pub inventory: &'a Inventory,
    pub tool: &'a Tool,
    /// The action that the hints supply.
    pub hinted: Option<ActionType>,
}

impl Grammar<'_> {
    pub fn read(&self, sentence: &[&str]) -> Reading {
        if let ["only", rest @ ..] = sentence {
            return self.allowlist(rest);
        }
        let sentence = sentence.strip_prefix(&["if"]).unwrap_or(sentence);
        let parts = |place| {
            let (clauses, consequent) = sentence.split_at(place);
            let mut reading = Reading::default();
            let clauses =
                clauses.split(|word| matches!(*word, "," | "and")).filter(|clause| !clause.is_empty());
            clauses
                .for_each(|clause| self.clause(clause.strip_prefix(&["if"]).unwrap_or(clause), &mut reading));
            let marks = consequent.iter().take_while(|word| matches!(**word, "," | "then")).count();
            self.consequent(consequent.get(marks..).unwrap_or_default(), &mut reading);
            reading
        };
        if let Some(place) = sentence.iter().rposition(|word| matches!(*word, "," | "then")) {
            return parts(place);
        }
        // With no mark between them, only a stated intent shows where the consequent starts.
        let fits = |reading: &Reading| reading.errors.is_empty() && reading.intent.is_some();
        (0..sentence.len()).rev().map(parts).find(fits).unwrap_or_else(|| parts(sentence.len()))
    }

    /// `only <agent> may call <tool>`.
    fn allowlist(&self, words: &[&str]) -> Reading {
        let mut reading = Reading { intent: Some(ActionType::Block), names_tool: true, ..Reading::default() };
        let verb = words.windows(2).position(|pair| matches!(pair, ["may", "call" | "use"]));
        let Some((agent, [_, _, tool @ ..])) = verb.map(|place| words.split_at(place)) else {
            reading.outside(&[&["only"], words].concat());
            return reading;
        };
        match self
            .inventory
            .agents
            .iter()
            .filter(|own| words::name(agent, own))
            .collect::<Vec<_>>()
            .as_slice()
        {
            [own] => reading.add(Leaf {
                field: "agent_id".into(),
                operator: "!=",
                value: Some(own.id.as_str().into()),
            }),
            _ => reading.missing(agent, "one agent"),
        }
        if ![tool, tool.strip_suffix(&["tool"]).unwrap_or(tool)]
            .iter()
            .any(|own| words::name(own, &self.tool.term))
        {
            reading.missing(tool, "a tool");
        }
        reading
    }

    fn clause(&self, clause: &[&str], reading: &mut Reading) {
        let comparison = clause.split_last().and_then(|(last, start)| {
            let (field, operator) = COMPARISONS
                .iter()
                .find_map(|(words, operator)| Some((start.strip_suffix(*words)?, *operator)))?;
            Some((field.strip_suffix(&["is"]).unwrap_or(field), operator, words::number(last)?))
        });
        let (field, rest) = match (&comparison, clause.iter().position(|word| *word == "is")) {
            (Some((field, ..)), _) => (*field, &[][..]),
            (None, Some(place)) => clause.split_at(place),
            (None, None) => {
                let mut rest = clause.to_vec();
                if !self.value_phrases(&mut rest, reading) || !self.narrow_nothing(&rest) {
                    reading.missing(clause, "an allowed value");
                }
                return;
            }
        };
        let arguments: Vec<_> =
            self.tool.arguments.iter().filter(|own| words::name(field, &own.term)).collect();
        let [argument] = arguments.as_slice() else { return reading.missing(field, "one argument") };
        match (comparison, rest) {
            (Some((_, operator, number)), _) => reading.add(Leaf::of(argument, operator, Some(number))),
            (None, ["is", "missing"]) => reading.add(Leaf::of(argument, "not_exists", None)),
            (None, ["is", "equal", "to", value @ ..] | ["is", value @ ..]) => {
                let flags = [true, false]
                    .map(Value::from)
                    .into_iter()
                    .filter(|_| matches!(argument.type_name.as_deref(), Some("boolean" | "bool")));
                match argument
                    .allowed_values
                    .iter()
                    .cloned()
                    .chain(flags)
                    .find(|own| words::split(&json::text(own)) == value)
                {
                    Some(value) => reading.add(Leaf::of(argument, "==", Some(value))),
                    None if value
                        .iter()
                        .any(|word| QUALIFIERS.contains(word) || words::number(word).is_some()) =>
                    {
                        reading.outside(clause)
                    }
                    None => reading.missing(value, "an allowed value"),
                }
            }
            _ => reading.outside(clause),
        }
    }

    fn consequent(&self, consequent: &[&str], reading: &mut Reading) {
        let mut rest = consequent.to_vec();
        let mut take = |phrases: &[&[&str]]| phrases.iter().any(|phrase| words::remove(&mut rest, phrase));
        let is_exact = if take(BLOCKING) {
            reading.intent = Some(ActionType::Block);
            true
        } else if take(&[&["warn", "about"], &["warn"], &["warning"]]) {
            reading.intent = Some(ActionType::Warn);
            false
        } else if self.hinted == Some(ActionType::Allow) {
            take(&[&["allow"], &["allowed"], &["permitted"]]);
            true
        } else {
            take(&[&["for", "review"], &["for", "human", "review"], &["for", "approval"]]);
            self.hinted == Some(ActionType::Block) && take(&[&["do", "not"], &["don't"], &["never"]])
        };
        // "Set the mode to manual" and "use the review tool" describe a rewrite, and are no conditions.
        let describes_rewrite = reading.intent.is_none()
            && matches!(self.hinted, Some(ActionType::ModifyArgs | ActionType::RedirectTool));
        if describes_rewrite {
            // "Cap it at 5000" gives the new value, while "at 5 pm" is a condition.
            let described = match rest.as_slice() {
                [start @ .., "at", amount]
                | [start @ .., "at", amount, "dollars" | "euros" | "pounds" | "rupees"]
                    if words::number(amount).is_some() =>
                {
                    start
                }
                whole => whole,
            };
            if described.iter().any(|word| QUALIFIERS.contains(word)) {
                reading.outside(consequent);
            }
            return;
        }
        reading.names_tool = spellings(&self.tool.term).iter().any(|name| words::remove(&mut rest, name));
        // What is forbidden or allowed must be known word for word, while how to react may be put freely.
        // Among free words a value could mean anything: "manual approval is required" is no condition.
        let is_exact = self.value_phrases(&mut rest, reading) || is_exact;
        if rest.iter().any(|word| qualifies(word)) || self.names_another_term(&rest) {
            reading.outside(consequent);
        } else if is_exact && !self.narrow_nothing(&rest) {
            rest.retain(|word| !self.narrow_nothing(&[word]));
            reading.missing(&rest, "a tool or an allowed value");
        }
    }

    /// Turns each allowed value in `words` into a condition, and takes it out with its argument's name.
    fn value_phrases(&self, words: &mut Vec<&str>, reading: &mut Reading) -> bool {
        let mut values: Vec<_> = (self.tool.arguments.iter())
            .flat_map(|argument| {
                argument
                    .allowed_values
                    .iter()
                    .filter_map(move |value| Some((words::split(value.as_str()?), value, argument)))
            })
            .collect();
        values.sort_by_key(|(phrase, ..)| std::cmp::Reverse(phrase.len()));
        let mut found = false;
        for (phrase, ..) in &values {
            if !words::remove(words, phrase) {
                continue;
            }
            found = true;
            let is_of = |argument: &Argument, word: &str| words::is_part_of_name(word, &argument.term);
            let mut owners: Vec<_> = values.iter().filter(|(own, ..)| own == phrase).collect();
            if owners.len() > 1 {
                owners.retain(|(_, _, argument)| {
                    words.iter().any(|word| !FILLERS.contains(word) && is_of(argument, word))
                });
            }
            match owners.as_slice() {
                [(_, value, argument)] => {
                    words.retain(|word| QUALIFIERS.contains(word) || !is_of(argument, word));
                    reading.add(Leaf::of(argument, "==", Some((*value).clone())));
                }
                _ => reading
                    .errors
                    .push(format!("`{}` is a value of more than one argument", phrase.join(" "))),
            }
        }
        found
    }

    /// Whether the words say no more than "a call of this tool".
    fn narrow_nothing(&self, words: &[&str]) -> bool {
        words.iter().all(|word| FILLERS.contains(word) || words::is_part_of_name(word, &self.tool.term))
    }

    /// Whether the words name an agent, an argument or another tool, which no condition then covers.
    fn names_another_term(&self, words: &[&str]) -> bool {
        let tools = self.inventory.tools.values().map(|tool| &tool.term);
        let terms = tools
            .chain(&self.inventory.agents)
            .chain(self.tool.arguments.iter().map(|argument| &argument.term));
        terms.flat_map(spellings).any(|name| {
            !self.narrow_nothing(&name.iter().map(String::as_str).collect::<Vec<_>>())
                && words::remove(&mut words.to_vec(), &name)
        })
    }
}

fn qualifies(word: &str) -> bool {
    QUALIFIERS.contains(&word)
        || word.contains(|c: char| c.is_numeric() || (c.is_ascii_punctuation() && c != '\''))
}

impl Reading {
    fn add(&mut self, leaf: Leaf) {
        if !self.conditions.contains(&leaf) {
            self.conditions.push(leaf);
        }
    }

    fn missing(&mut self, words: &[&str], what: &str) {
        let term = words.strip_prefix(&["the"]).unwrap_or(words).join(" ");
        self.errors.push(format!("`{}` is not {what} in the inventory", json::excerpt(&term)));
        self.missing_terms.push(term);
    }

    fn outside(&mut self, words: &[&str]) {
        self.errors.push(format!("`{}` is outside the grammar", json::excerpt(&words.join(" "))));
    }
}
