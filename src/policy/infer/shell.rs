//! What plain commands show of themselves. This reads words, and does not parse the shell.

use super::credentials;
use crate::model::names::Words;
use crate::rules::tool::is_link;

const READERS: Words = Words("cat bat head tail less more source . base64 xxd strings");
const CLIENTS: Words = Words("curl wget nc ncat ssh scp sftp rsync ftp telnet mail sendmail");

pub(super) fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| c.is_whitespace() || "\"'()[]<>,".contains(c)).filter(|word| !word.is_empty())
}

/// The arguments that each of `programs` is given.
fn calls<'a>(command: &'a str, programs: &Words) -> impl Iterator<Item = Vec<&'a str>> {
    command.split(['|', '&', ';', '\n', '`', '(']).filter_map(|part| {
        let mut words = words(part).skip_while(|&word| word == "sudo" || word.contains('='));
        programs.has(words.next()?.rsplit('/').next()?).then(|| words.collect())
    })
}

pub(super) fn reads_credentials(command: &str) -> bool {
    calls(command, &READERS).flatten().any(credentials::are_in)
}

pub(super) fn reaches_outside(command: &str) -> bool {
    let is_loopback = |word: &&str| {
        let address = word.split_once("://").map_or(*word, |(_, rest)| rest);
        !word.contains('@') && matches!(address.split([':', '/']).next(), Some("localhost" | "127.0.0.1"))
    };
    calls(command, &CLIENTS).any(|words| {
        !words.iter().any(is_loopback) || words.iter().any(|word| !is_loopback(word) && is_link(word))
    })
}
