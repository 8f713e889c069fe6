//! Writes the files that commands draft for a person to edit.

use std::fmt::Write as _;
use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, bail};
use serde_json::Value;

use crate::model::json::printable;

/// Writes the whole file or nothing. A file with other content is replaced only with `force`.
pub(crate) fn save(path: &Path, text: &str, force: bool) -> anyhow::Result<()> {
    if path.is_file() && std::fs::read(path).is_ok_and(|old| old == text.as_bytes()) {
        return Ok(());
    }
    let write = || {
        // Through a link, and not over it.
        let path = path.canonicalize().unwrap_or_else(|_| path.into());
        let directory =
            path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        std::fs::create_dir_all(directory)?;
        if path.exists() && !path.is_file() {
            return std::fs::write(&path, text);
        }
        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        builder.permissions(
            path.metadata()
                .map_or(std::os::unix::fs::PermissionsExt::from_mode(0o666), |old| old.permissions()),
        );
        let mut file = builder.tempfile_in(directory)?;
        file.write_all(text.as_bytes())?;
        if force { file.persist(&path) } else { file.persist_noclobber(&path) }?;
        Ok(())
    };
    match write() {
        Err(error) if error.kind() == ErrorKind::AlreadyExists && path.is_file() => {
            bail!("{} already exists; use --force to replace it", path.display())
        }
        written => written.with_context(|| format!("{} cannot be written", path.display())),
    }
}

/// JSON for a file named `.json`, and otherwise YAML.
pub(crate) fn text_for(path: Option<&Path>, value: &Value) -> String {
    match path.and_then(Path::extension) {
        Some(extension) if extension.eq_ignore_ascii_case("json") => format!("{value:#}\n"),
        _ => yaml(value),
    }
}

pub(crate) fn yaml(value: &Value) -> String {
    let mut out = String::new();
    let indented = |value| yaml(value).lines().map(|line| format!("  {line}\n")).collect::<String>();
    let is_block = |value: &Value| {
        value.as_object().is_some_and(|own| !own.is_empty())
            || value.as_array().is_some_and(|own| !own.is_empty())
    };
    // Writing to a String cannot fail.
    let _ = match value {
        Value::Object(members) if is_block(value) => {
            members.iter().try_for_each(|(key, value)| match is_block(value) {
                true => write!(out, "{}:\n{}", scalar(key), indented(value)),
                false => write!(out, "{}: {}", scalar(key), yaml(value)),
            })
        }
        Value::Array(items) if is_block(value) => {
            items.iter().try_for_each(|item| write!(out, "- {}", indented(item).trim_start()))
        }
        Value::String(text) => writeln!(out, "{}", scalar(text)),
        other => writeln!(out, "{other}"),
    };
    out
}

/// Bare only if no version of YAML could take it for anything but text.
fn scalar(text: &str) -> String {
    let is_bare = text.starts_with(|c: char| c.is_ascii_alphabetic())
        && !text.ends_with(' ')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-. ".contains(c))
        && !["true", "false", "null", "yes", "no", "on", "off", "y", "n"]
            .iter()
            .any(|word| word.eq_ignore_ascii_case(text));
    if is_bare {
        return text.into();
    }
    let escaped = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        _ if printable(&c.to_string()).len() > c.len_utf8() || c == '\u{feff}' => {
            format!("\\u{:04x}", u32::from(c))
        }
        _ => c.into(),
    };
    format!("\"{}\"", text.chars().map(escaped).collect::<String>())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn yaml_reads_back_as_the_same_value() {
        let texts =
            ["yes", "1_000", "a: b # c", "two\nlines\u{2028}\u{1b}", "\"\\", "", " é", "<<", "plain words"];
        let value =
            json!({"texts": texts, "on": [[1, 2.5], {"a": {}, "b": [null, true]}, []], "x: y": {"z": -1}});
        let mut read = crate::document::parse("x.yaml", yaml(&value).as_bytes()).unwrap();
        read.reread_as_yaml_1_1();
        assert_eq!(read.to_json(), value);
    }
}
