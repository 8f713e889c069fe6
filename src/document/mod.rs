//! Users' files as trees that remember where each value was written.

mod aliases;
mod encoding;
mod json;
mod node;
mod problem;
mod yaml;

pub(crate) use encoding::{Decoded, decode};
pub(crate) use node::{Entry, Node, Position, Shape, Table};
pub use problem::Diagnostic;
pub(crate) use problem::{Problem, closest};

/// The most that a file may hold, also once its YAML aliases are expanded.
pub(crate) const DEFAULT_MAX_BYTES: usize = 16 << 20;

/// Enough for the deepest compound condition, each level of which takes three levels of nesting.
const MAX_DEPTH: usize = 256;

fn check_depth(depth: usize, at: Position) -> Result<(), Problem> {
    if depth > MAX_DEPTH {
        return Err(Problem::new(at, format!("the file nests more than {MAX_DEPTH} levels deep")));
    }
    Ok(())
}

/// Parses JSON, or YAML with any number of documents. `name` is the file's name.
pub(crate) fn parse_all(name: &str, text: &str, max_bytes: usize) -> Result<Vec<Node>, Problem> {
    if !text.trim_start().starts_with(['[', '{']) {
        return yaml::parse(text, max_bytes);
    }
    // JSON is not quite YAML (tabs, surrogate pairs), and YAML may start with a bracket.
    match json::parse(text) {
        Ok(node) => Ok(vec![node]),
        Err(problem) if name.to_ascii_lowercase().ends_with(".json") => Err(problem),
        Err(_) => yaml::parse(text, max_bytes),
    }
}

/// Decodes and parses a file that holds one document.
pub(crate) fn parse(name: &str, bytes: &[u8]) -> Result<Node, Problem> {
    let mut documents = parse_all(name, &decode(bytes)?, DEFAULT_MAX_BYTES)?.into_iter();
    match (documents.next(), documents.next()) {
        (Some(only), None) => Ok(only),
        (_, Some(second)) => Err(Problem::new(second.at, "the file holds more than one YAML document")),
        (None, _) => Err(Problem::new(Position::START, "the file is empty")),
    }
}

#[cfg(test)]
mod tests;
