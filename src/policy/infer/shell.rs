//! What plain commands show of themselves. This reads words, and does not parse the shell.

use super::credentials;
use crate::model::names::Words;
use crate::rules::tool::is_link;

const READERS: Words = Words("cat bat head tail less more source . base64 xxd strings");
/// These take a pattern before their files.
const FILTERS: Words = Words("grep egrep rg sed awk jq");
/// What may stand before the program.
const WRAPPERS: Words = Words("sudo env time nohup bash sh zsh -c -lc");
const CLIENTS: Words = Words("curl wget nc ncat ssh scp sftp rsync ftp telnet mail sendmail");
/// These send only with one of the `UPLOADS`, or with the address of a bucket.
const UPLOADERS: Words = Words("git gh aws gsutil npm cargo docker");
const UPLOADS: Words = Words("push publish gist");

pub(super) fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| c.is_whitespace() || "\"'()[]<>,".contains(c)).filter(|word| !word.is_empty())
}

/// The arguments that each of `programs` is given.
fn calls<'a>(command: &'a str, programs: &Words) -> impl Iterator<Item = Vec<&'a str>> {
    command.split(['|', '&', ';', '\n', '`', '(']).filter_map(|part| {
        let mut words = words(part).skip_while(|&word| WRAPPERS.has(word) || word.contains('='));
        programs.has(words.next()?.rsplit('/').next()?).then(|| words.collect())
    })
}

pub(super) fn reads_credentials(command: &str) -> bool {
    let files = |words: Vec<_>| words.into_iter().filter(|word: &&str| !word.starts_with('-')).skip(1);
    // As in `curl -F file=@.env`. A key that a client is given after an option only signs in.
    let sent = calls(command, &CLIENTS).flatten().filter_map(|word| Some(word.rsplit_once('@')?.1));
    let read = calls(command, &READERS).flatten().chain(calls(command, &FILTERS).flat_map(files));
    read.chain(sent).any(|file| credentials::are_in(file.trim_end_matches('*')))
}

pub(super) fn reaches_outside(command: &str) -> bool {
    let is_loopback = |word: &&str| {
        let address = word.split_once("://").map_or(*word, |(_, rest)| rest);
        !word.contains('@')
            && matches!(address.split([':', '/']).next(), Some("localhost" | "127.0.0.1" | "0.0.0.0"))
    };
    let uploads = |words: Vec<&str>| {
        words.iter().any(|word| UPLOADS.has(word) || word.starts_with("s3://") || word.starts_with("gs://"))
    };
    calls(command, &UPLOADERS).any(uploads)
        || calls(command, &CLIENTS).any(|words| {
            words.iter().any(|word| !word.starts_with('-'))
                && (!words.iter().any(is_loopback)
                    || words.iter().any(|word| !is_loopback(word) && is_link(word)))
        })
}
