use std::fmt;

use super::Position;
use crate::model::json::{excerpt, printable};

/// Something wrong at one place in a file.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Problem {
    pub at: Position,
    pub message: String,
    pub help: Option<String>,
}

impl Problem {
    pub fn new(at: Position, message: impl Into<String>) -> Self {
        Self { at, message: message.into(), help: None }
    }

    pub fn help(mut self, help: impl Into<String>) -> Self {
        self.help = Some(help.into());
        self
    }

    /// `word` is not one of `known`; suggests the nearest, or lists a short vocabulary.
    pub fn unknown(at: Position, noun: &str, word: &str, known: &[&str]) -> Self {
        let problem = Self::new(at, format!("unknown {noun} `{}`", excerpt(word)));
        match closest(word, known) {
            Some(near) => problem.help(format!("did you mean `{near}`?")),
            None if (1..=16).contains(&known.len()) => {
                problem.help(format!("use one of: {}", known.join(", ")))
            }
            None => problem,
        }
    }

    /// Places the problem in a file and, if it is inside one, a policy.
    pub fn in_file(self, file: &str, policy: Option<&str>) -> Diagnostic {
        Diagnostic {
            file: file.into(),
            line: self.at.line,
            column: self.at.column,
            policy: policy.map(|name| excerpt(name).into()),
            message: self.message,
            help: self.help,
        }
    }
}

/// The known word that `word` is most likely a misspelling of.
pub(crate) fn closest<'a>(word: &str, known: &[&'a str]) -> Option<&'a str> {
    let word = excerpt(word).to_lowercase();
    let distance = |candidate: &str| strsim::damerau_levenshtein(&word, &candidate.to_lowercase());
    let (near, edits) = known.iter().map(|&name| (name, distance(name))).min_by_key(|&(_, edits)| edits)?;
    let part_of =
        || known.iter().copied().find(|name| word.len() >= 4 && name.to_lowercase().contains(&word));
    (edits <= word.len().max(near.len()).div_ceil(3)).then_some(near).or_else(part_of)
}

/// One finding in a user's file.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Diagnostic {
    /// The file.
    pub file: String,
    /// The line, from 1.
    pub line: u32,
    /// The column, from 1.
    pub column: u32,
    /// The policy's name, if the finding is inside one.
    pub policy: Option<String>,
    /// What is wrong.
    pub message: String,
    /// How to mend it.
    pub help: Option<String>,
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}: ", printable(&self.file), self.line, self.column)?;
        if let Some(policy) = &self.policy {
            write!(f, "policy \"{}\": ", printable(policy))?;
        }
        f.write_str(&printable(&self.message))?;
        self.help.as_ref().map_or(Ok(()), |help| write!(f, " ({})", printable(help)))
    }
}

impl std::error::Error for Diagnostic {}
