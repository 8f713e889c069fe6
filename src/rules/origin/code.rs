//! Tells the steps in which what looks like a link reaches no stranger.

use crate::model::names::{self, Words};
use crate::model::{Behavior, StepType, Verb, json};

/// Programs that take no address.
const LOCAL: Words = Words(
    "cat cd cut diff egrep fgrep find gofmt goimports grep head ls mkdir pwd rg sed sort tail tr uniq wc",
);
/// Programs that take none with these subcommands.
const LOCAL_WITH: [(&str, Words); 3] = [
    ("go", Words("build doc fmt list test vet")),
    ("dotnet", Words("build format test")),
    ("git", Words("add blame diff grep log show status")),
];
/// Some of those can start another program, through `sed`'s `e` or an option.
const STARTERS: Words = Words("exec execdir ok okdir pre toolexec vettool curl wget nc ncat ssh scp sh bash");
const OPENS: Words = Words("navigate goto visit open");

/// Whether the step reads a link or shows it in a browser, which an inventory may label as a write.
pub(super) fn only_opens(step: &Behavior) -> bool {
    step.verb == Some(Verb::Get) || names::words(&step.step_name).iter().any(|word| OPENS.has(word))
}

/// Whether `text` is Go source that the step writes, or its command, and runs only programs that take no address.
pub(super) fn contacts_nobody(text: &str, step: &Behavior) -> bool {
    let property = |path: &[&str]| json::descend(step.properties.as_ref()?, path)?.as_str();
    match step.step_type {
        StepType::Exec => property(&["exec", "command"]) == Some(text) && is_local(text),
        StepType::Resource if property(&["target", "trust"]) != Some("external") => {
            property(&["target", "path"]).is_some_and(|path| path.ends_with(".go") && !path.contains("://"))
        }
        _ => false,
    }
}

fn is_local(command: &str) -> bool {
    let is_listed = |part: &str| {
        let mut words = part.split_whitespace();
        let (Some(program), next) = (words.next(), words.next()) else { return true };
        LOCAL.has(program)
            || LOCAL_WITH
                .iter()
                .any(|(name, local)| *name == program && next.is_some_and(|next| local.has(next)))
    };
    let plain = command.replace(['\'', '"', '\\'], "");
    let mut words = plain.split(|c: char| c.is_whitespace() || "=;|&".contains(c));
    !words.any(|word| STARTERS.has(word.rsplit(['/', '-']).next().unwrap_or(word)))
        && unquoted(command)
            .is_some_and(|bare| bare.replace(">&", ">").split(['|', '&', ';', '\n']).all(is_listed))
}

/// The command with `_` for each quoted character; `None` if it has an expansion, a comment or a here-document.
fn unquoted(command: &str) -> Option<String> {
    let (mut bare, mut quote, mut chars) = (String::new(), None, command.chars());
    while let Some(c) = chars.next() {
        bare.push(match (quote, c) {
            (Some(open), _) if c == open => {
                quote = None;
                '_'
            }
            (Some('\''), _) => '_',
            (_, '\\') => chars.next().map(|_| '_')?,
            (_, '$' | '`') | (None, '(' | '#' | '<') => return None,
            (Some(_), _) => '_',
            (None, '\'' | '"') => {
                quote = Some(c);
                '_'
            }
            (None, _) => c,
        });
    }
    quote.is_none().then_some(bare)
}
