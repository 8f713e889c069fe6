//! The `.env` file of the working directory.
//!
//! The file is often shared with other programs, so only Pathwarden's variables are taken from it,
//! and only their lines must be well formed. It is read as Python's tools read it. dotenvy's own
//! parser would silently drop the `$word` of a secret, and quotes whole lines in its errors.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::path::Path;

use anyhow::{anyhow, bail};

use crate::actors::policy_files::read_bounded;
use crate::document::{self, Position, Problem};

const FILE: &str = ".env";
const MAX_BYTES: usize = 1 << 20;
const PREFIXES: [&str; 3] = ["KV_", "PATHWARDEN_", "OTEL_"];

/// Sets those of the file's variables for which `is_set` is false.
pub(crate) fn load(is_set: impl Fn(&OsStr) -> bool) -> anyhow::Result<()> {
    let path = Path::new(FILE);
    // A directory of this name is a Python virtual environment.
    if !path.exists() || path.is_dir() {
        return Ok(());
    }
    let bytes = read_bounded(path, MAX_BYTES)?;
    if bytes.len() > MAX_BYTES {
        bail!("{FILE} is past the limit of {MAX_BYTES} bytes");
    }
    let variables = document::decode(&bytes).and_then(|text| parse(&text));
    for (name, value) in variables.map_err(|problem| problem.in_file(FILE, None))? {
        if is_ours(&name) && !is_set(name.as_ref()) {
            let quoted =
                value.replace('\\', r"\\").replace('"', "\\\"").replace('$', r"\$").replace('\n', r"\n");
            dotenvy::from_read_override(format!("{name}=\"{quoted}\"").as_bytes())
                .map_err(|_| anyhow!("{FILE}: {name} cannot be set"))?;
        }
    }
    Ok(())
}

fn is_ours(name: &str) -> bool {
    PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

/// Of a variable that is written twice, the last value counts. No problem quotes a value.
fn parse(text: &str) -> Result<HashMap<String, String>, Problem> {
    let (mut variables, mut rest) = (HashMap::new(), text.trim_start());
    while !rest.is_empty() {
        let entry = rest.strip_prefix("export ").unwrap_or(rest).trim_start_matches([' ', '\t']);
        let (name, after_name) = entry
            .split_at(entry.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(entry.len()));
        let ours = Some(name.to_ascii_uppercase()).filter(|name| is_ours(name));
        rest = match (assignment(after_name, &variables), ours) {
            (Ok((value, after)), ours) => {
                variables.insert(ours.unwrap_or_else(|| name.into()), value);
                after
            }
            (Err(_), None) => first_line(rest).1,
            (Err(fault), Some(name)) => {
                let line = text.strip_suffix(rest).unwrap_or_default().split('\n').count() as u32;
                return Err(Problem::new(Position { line, column: 1 }, format!("{name} {fault}")));
            }
        }
        .trim_start();
    }
    Ok(variables)
}

fn first_line(text: &str) -> (&str, &str) {
    text.split_once('\n').unwrap_or((text, ""))
}

/// Reads `=VALUE`, and returns the value and the lines after it.
fn assignment<'a>(
    text: &'a str,
    earlier: &HashMap<String, String>,
) -> Result<(String, &'a str), &'static str> {
    let text = text.trim_start_matches([' ', '\t']).strip_prefix('=').ok_or("must be followed by `=`")?;
    let mut characters = text.trim_start_matches([' ', '\t']).chars();
    let (value, rest) = match characters.next() {
        Some(quote @ ('"' | '\'')) => {
            let value = quoted(&mut characters, quote).ok_or("has a quote that is not closed")?;
            let (tail, rest) = first_line(characters.as_str());
            if tail.trim_start().starts_with(|c| c != '#') {
                return Err("has text after its closing quote");
            }
            (if quote == '"' { expand(&value, earlier) } else { value }, rest)
        }
        _ => {
            let (line, rest) = first_line(text);
            let value = [" #", "\t#"].iter().fold(line, |line, mark| line.split(mark).next().unwrap_or(line));
            (expand(value.trim(), earlier), rest)
        }
    };
    if value.contains('\0') { Err("holds a zero byte") } else { Ok((value, rest)) }
}

fn quoted(characters: &mut std::str::Chars<'_>, quote: char) -> Option<String> {
    let mut value = String::new();
    loop {
        match characters.next()? {
            end if end == quote => return Some(value),
            '\\' => match characters.next()? {
                'n' if quote == '"' => value.push('\n'),
                escaped if escaped == quote || escaped == '\\' => value.push(escaped),
                other => value.extend(['\\', other]),
            },
            other => value.push(other),
        }
    }
}

/// Replaces `${NAME}` and `${NAME:-DEFAULT}`. Any other `$` is itself.
fn expand(mut text: &str, earlier: &HashMap<String, String>) -> String {
    let mut value = String::new();
    while let Some((before, after)) = text.split_once("${")
        && let Some((reference, after)) = after.split_once('}')
        && value.len() <= MAX_BYTES
    {
        let (name, default) = reference.split_once(":-").unwrap_or((reference, ""));
        let found = [std::env::var(name).ok(), earlier.get(name).cloned()];
        value += before;
        value += found.iter().flatten().find(|found| !found.is_empty()).map_or(default, String::as_str);
        text = after;
    }
    value + text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_read_as_people_write_them() {
        for (text, wanted) in [
            ("KV_A=pa$word#1", "pa$word#1"),
            ("export KV_A = two words # why", "two words"),
            ("KV_A= # nothing", ""),
            (r"KV_A=C:\cache\new.json", r"C:\cache\new.json"),
            (r#"KV_A="a \"b\" # c" # d"#, "a \"b\" # c"),
            ("KV_A='${B}'", "${B}"),
            ("some_host=h\nKV_A=http://${some_host}:${NO_SUCH_PORT:-80}", "http://h:80"),
            ("KV_A=1\nkv_a=2\n# KV_A=3", "2"),
            ("KV_A=1\nPEM=\"x\nKV_A=2\n\"", "1"),
            ("not a setting\nOTHER='open\nKV_A=1", "1"),
        ] {
            assert_eq!(parse(text).unwrap()["KV_A"], wanted, "{text}");
        }
    }

    #[test]
    fn a_broken_line_of_ours_is_named_and_not_quoted() {
        for line in ["KV_A: hunter2", "KV_A=\"hunter2", "KV_A='hunter2' x", "KV_A=hunter2\0"] {
            let problem = parse(&format!("# settings\n\n{line}\n")).unwrap_err();
            assert_eq!(problem.at.line, 3, "{line}");
            assert!(problem.message.starts_with("KV_A ") && !problem.message.contains("hunter2"));
        }
    }
}
