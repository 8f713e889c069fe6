//! Diagnostics for a terminal: each message, and under it the source line with the place marked.

use std::path::Path;
use std::sync::LazyLock;

use codespan_reporting::diagnostic::{self, Label};
use codespan_reporting::files::SimpleFile;
use codespan_reporting::term::{self, Chars, Config};
use regex::Regex;

use crate::document::{self, DEFAULT_MAX_BYTES, Diagnostic};
use crate::model::json::printable;
use crate::policy::LoadError;

/// Each snippet reads its file again, so a long list of diagnostics has them only at its start.
const MAX_SNIPPETS: usize = 50;
/// How many characters are shown on each side of the place.
const WINDOW: usize = 60;

/// Each diagnostic after `prefix`, with its snippet.
pub(crate) fn render(prefix: &str, diagnostics: &[Diagnostic]) -> String {
    let one = |(index, diagnostic)| {
        let snippet = (index < MAX_SNIPPETS).then(|| snippet(diagnostic)).flatten();
        format!("{prefix}{diagnostic}\n{}", snippet.unwrap_or_default())
    };
    diagnostics.iter().enumerate().map(one).collect()
}

/// The error's text, with snippets if policies did not load. A lone [`Diagnostic`] gets none, since it may be
/// about a file of secrets.
pub(crate) fn describe(error: &anyhow::Error) -> String {
    let text = format!("{error:#}");
    let Some(failure) = error.downcast_ref::<LoadError>() else { return text };
    text.replace(&failure.to_string(), render("", &failure.errors).trim_end())
}

/// Adds the snippet to a lone [`Diagnostic`], for a command that reads no file of secrets.
pub(crate) fn with_snippet(error: anyhow::Error) -> anyhow::Error {
    let Some(snippet) = error.downcast_ref().and_then(snippet) else { return error };
    anyhow::anyhow!("{error:#}\n{}", snippet.trim_end())
}

fn snippet(diagnostic: &Diagnostic) -> Option<String> {
    let line = source_line(diagnostic)?;
    let column = (diagnostic.column as usize).saturating_sub(1);
    let shown = |from: usize, to: usize| {
        let part: String = line.chars().take(to).skip(from).collect();
        part.split('\t').map(printable).collect::<Vec<_>>().join("\t")
    };
    let (start, end) = (column.saturating_sub(WINDOW), column + WINDOW);
    let ellipsis = |is_cut| if is_cut { "..." } else { "" };
    // The renderer numbers lines by counting them.
    let mut text = "\n".repeat(diagnostic.line as usize - 1) + ellipsis(start > 0) + &shown(start, column);
    let after = shown(column, end);
    let word = after.find(|c: char| c.is_whitespace() || ",:]}".contains(c)).unwrap_or(after.len());
    let label = Label::primary((), text.len()..text.len() + word);
    text.extend([&after, ellipsis(line.chars().nth(end).is_some())]);
    let config = Config { chars: Chars::ascii(), ..Config::default() };
    let marked = diagnostic::Diagnostic::error().with_label(label);
    let rendered = term::emit_into_string(&config, &SimpleFile::new("", text), &marked).ok()?;
    // Its heading, place and margins would only repeat the usual line.
    Some(rendered.lines().skip(3).take(2).flat_map(|line| [line, "\n"]).collect())
}

/// Only from a regular file, since a pipe or a URL cannot be read twice. 1:1 stands for a whole file.
fn source_line(Diagnostic { file, line, column, .. }: &Diagnostic) -> Option<String> {
    // Never quote an `--auth` or `.env` file given by mistake, or a line that may hold a credential.
    static SECRET_FILE: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(r#"(?m)(^|[{"']) *(callers|mcpServers)["']?\s*:|^(export +)?\w+ *="#).ok()
    });
    static SECRET_LINE: LazyLock<Option<Regex>> = LazyLock::new(|| {
        let key =
            r"secret|token|key|pass(word|wd|phrase)|pwd|auth(orization)?|cookie|credentials?|dsn|stringdata";
        Regex::new(&format!(r#"(?i):\\?/\\?/[^\s"]*[@?/][^\s"]|({key}|\benv)["']?\s*[:=]|--({key})\b"#)).ok()
    });
    let path = Some(Path::new(file)).filter(|path| path.is_file() && (*line, *column) != (1, 1))?;
    let text = document::decode(&super::read_bounded(path, DEFAULT_MAX_BYTES).ok()?).ok()?;
    let line = text.lines().nth((*line as usize).checked_sub(1)?)?;
    (!SECRET_FILE.as_ref()?.is_match(&text) && !SECRET_LINE.as_ref()?.is_match(line)).then(|| line.into())
}
