//! Measures what a YAML text's aliases expand to, before any copy is made.

use std::collections::HashMap;

use saphyr_parser::{Event, Parser};

use super::{Position, Problem, check_depth};

#[derive(Clone, Copy)]
struct Extent {
    /// About how long the value is with its aliases written out.
    bytes: usize,
    /// How many levels lie below it.
    height: usize,
}

/// Refuses a text that would be too large or too deep. Measuring stops at any other fault, which the
/// reader then meets and reports.
pub(super) fn check(text: &str, max_bytes: usize) -> Result<(), Problem> {
    if !text.contains('&') {
        return Ok(());
    }
    let mut parser = Parser::new_from_str(text);
    let mut anchors = HashMap::<usize, Extent>::new();
    // The lists and mappings not yet closed, each with its anchor.
    let mut open = Vec::<(Extent, usize)>::new();
    // The reader keeps a copy of each anchored value, so those are bounded too.
    let (mut expanded, mut copied) = (0_usize, 0_usize);
    while let Some(Ok((event, span))) = parser.next_event() {
        let at = Position::from(span.start);
        let (value, anchor, added) = match event {
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                check_depth(open.len(), at)?;
                open.push((Extent { bytes: 2, height: 0 }, anchor));
                continue;
            }
            Event::SequenceEnd | Event::MappingEnd => match open.pop() {
                Some((value, anchor)) => (value, anchor, 2),
                None => break,
            },
            Event::Scalar(text, _, anchor, _) => {
                let bytes = text.len().max(1) + 1;
                (Extent { bytes, height: 0 }, anchor, bytes)
            }
            Event::Alias(anchor) => match anchors.get(&anchor) {
                Some(&value) => (value, 0, value.bytes),
                None => break,
            },
            Event::StreamEnd => break,
            _ => continue,
        };
        check_depth(open.len() + value.height, at)?;
        expanded = expanded.saturating_add(added);
        if anchor != 0 {
            copied = copied.saturating_add(value.bytes);
            anchors.insert(anchor, value);
        }
        if expanded.max(copied) > max_bytes {
            return Err(Problem::new(
                at,
                format!("YAML aliases expand past the file limit of {max_bytes} bytes"),
            ));
        }
        if let Some((parent, _)) = open.last_mut() {
            parent.bytes = parent.bytes.saturating_add(value.bytes);
            parent.height = parent.height.max(value.height + 1);
        }
    }
    Ok(())
}
