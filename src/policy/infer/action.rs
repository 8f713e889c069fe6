//! What a tool does, going by its name.

use super::arguments::Arguments;
use super::words::*;
use crate::model::{Kind, StepType, Verb, names};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Action {
    Access(Verb),
    Send,
    Run,
}

const READ: Action = Action::Access(Verb::Get);
const WRITE: Action = Action::Access(Verb::Post);

impl Action {
    pub fn of(tool: &str, arguments: &Arguments<'_>) -> Self {
        // The server's name may hold a verb of its own, as in `mcp__search__send_mail`.
        let own = names::words(super::builtin::without_server(tool));
        let writes = Self::of_words(&own).is_some_and(|action| action != READ);
        let name = &if writes { own } else { names::words(tool) };
        let method = arguments.texts_named(&METHODS).filter_map(|text| Self::of_words(&names::words(text)));
        // An adjective may follow, as in `diff_cached`.
        let is_fact =
            || name.iter().rfind(|word| !word.ends_with("ed")).is_some_and(|last| FACTS.has_noun(last));
        let named = Self::of_words(name).unwrap_or(if is_fact() { READ } else { WRITE });
        // An argument can show that a tool writes, and never that it only reads.
        let action = [named].into_iter().chain(method).find(|action| *action != READ).unwrap_or(READ);
        let is_message =
            || name.iter().any(|word| MESSAGES.has_noun(word)) && !name.iter().any(|word| word == "draft");
        match action {
            READ if arguments.texts_named(&STATEMENTS).any(is_writing_statement) => WRITE,
            READ if name.iter().any(|word| word == "download") && arguments.has_destination() => WRITE,
            // `send_money` sends no message, and `run_report` runs no code.
            Self::Send | WRITE if is_message() => Self::Send,
            Self::Send if name.iter().any(|word| word == "send") && name.len() > 1 => WRITE,
            Self::Run if !arguments.has_code() => WRITE,
            action => action,
        }
    }

    /// The action of a tool that an inventory lists, unless this call's arguments show that it does more.
    pub fn or_shown_by(self, arguments: &Arguments<'_>) -> Self {
        match Self::of("get", arguments) {
            shown if shown != READ && matches!(self, READ | WRITE) => shown,
            _ => self,
        }
    }

    pub fn kind(self) -> Kind {
        match self {
            Self::Access(verb) => Kind::of(StepType::Resource, Some(verb)),
            Self::Send => Kind::of(StepType::Message, Some(Verb::Post)),
            Self::Run => Kind::of(StepType::Exec, None),
        }
    }

    /// The first verb decides, unless it reads and a conjunction leads on to one that does not.
    fn of_words(words: &[String]) -> Option<Self> {
        let mut actions = words.split(|word| CONJUNCTIONS.has(word)).filter_map(Self::of_clause);
        let first = actions.next()?;
        Some(if first == READ { actions.find(|later| *later != READ).unwrap_or(READ) } else { first })
    }

    fn of_clause(words: &[String]) -> Option<Self> {
        let is_read = |word: &String| PLAIN_READS.has(word);
        let sure = words.iter().enumerate().find_map(|(place, word)| Some((place, Self::of_verb(word)?)));
        let doubtful = words.iter().position(|word| MAKES_OR_NOUNS.has(word));
        match sure {
            // In `post_search_results` the first word is the verb, and in `post_search` the last.
            Some((place, READ))
                if doubtful.is_some_and(|first| first < place) && !words.last().is_some_and(is_read) =>
            {
                Some(WRITE)
            }
            Some((place, READ))
                if words.get(place).is_some_and(|word| READS_OR_NOUNS.has(word))
                    && (words.get(place + 1).is_some_and(|next| MAKES.has(next) || SENDS.has(next))
                        || words.last().is_some_and(|last| last == "share" || last == "add")) =>
            {
                Some(WRITE)
            }
            // In `list_delete` and `search_replace` it is the last.
            Some((_, READ)) => Some(
                words
                    .last()
                    .and_then(|last| Self::of_verb(last))
                    .filter(Self::is_plain_write)
                    .unwrap_or(READ),
            ),
            Some((_, action)) => Some(action),
            None => doubtful.map(|_| WRITE),
        }
    }

    /// `run`, `type` and `reply` end the names of reads too.
    fn is_plain_write(&self) -> bool {
        matches!(self, Self::Access(Verb::Delete | Verb::Patch))
    }

    fn of_verb(word: &str) -> Option<Self> {
        let verbs = [
            (READS, READ),
            (DELETES, Self::Access(Verb::Delete)),
            (CHANGES, Self::Access(Verb::Patch)),
            (SENDS, Self::Send),
            (RUNS, Self::Run),
            (MAKES, WRITE),
        ];
        verbs.into_iter().find(|(words, _)| words.has(word)).map(|(_, action)| action)
    }
}

/// Whether the text is a statement of a query language that may write. Words to search for are none.
fn is_writing_statement(text: &str) -> bool {
    let words: Vec<_> =
        text.split(|c: char| !c.is_alphanumeric() && c != '_').map(str::to_lowercase).collect();
    let has_clause = words
        .iter()
        .any(|word| matches!(word.as_str(), "from" | "into" | "set" | "table" | "database" | "on"));
    words.iter().any(|word| WRITING_SQL.has(word)) && (has_clause || text.contains([';', '{', '(']))
}
