//! Finds the task and the step that a Record names, in a body that a JSON parser rejects because it is
//! truncated, nested too deeply or malformed.

use crate::decider::RefusedRecord;
use crate::model::{Named, StepType};

/// Takes the rest of a string from `bytes`, with its closing quote. `None` if it has no end.
fn string<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut is_escaped = false;
    let end = bytes.iter().position(|&byte| {
        let is_end = byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        is_end
    })?;
    bytes.split_off(..=end)
}

fn decoded(string: &[u8]) -> Option<String> {
    let value = crate::model::wire::parse(&[b"\"", string].concat()).ok()?;
    value.as_str().map(String::from)
}

/// Reads the texts of `step`. Where that lacks an id, it takes one from beside `step` or from `context`.
pub(super) fn named_in(mut body: &[u8]) -> RefusedRecord {
    let (mut step, mut elsewhere) = (RefusedRecord::default(), RefusedRecord::default());
    let (mut depth, mut is_in_step) = (0_usize, false);
    // The last string, and the key whose value comes next.
    let (mut last, mut key): (&[u8], Option<String>) = (&[], None);
    while let Some(&byte) = body.split_off_first() {
        match byte {
            b'"' => {
                let Some(text) = string(&mut body) else { break };
                let found = if depth == 2 && is_in_step { &mut step } else { &mut elsewhere };
                match key.take().as_deref() {
                    Some("agent_id") => found.agent_id = decoded(text),
                    Some("task_id") => found.task_id = decoded(text),
                    Some("action_id") => found.action_id = decoded(text),
                    Some("step_name") => found.step_name = decoded(text),
                    Some("step_type" | "kind") => {
                        found.is_gate |=
                            decoded(text).and_then(|name| StepType::parse(&name)) == Some(StepType::Gate)
                    }
                    _ => {}
                }
                last = text;
            }
            b':' if depth <= 2 => key = decoded(std::mem::take(&mut last)),
            b'{' | b'[' => {
                let name = key.take();
                is_in_step = if depth == 1 { name.as_deref() == Some("step") } else { is_in_step };
                depth += 1;
            }
            b'}' | b']' => (depth, key) = (depth.saturating_sub(1), None),
            b',' => key = None,
            _ => {}
        }
    }
    match step == RefusedRecord::default() {
        true => elsewhere,
        false => RefusedRecord {
            agent_id: step.agent_id.or(elsewhere.agent_id),
            task_id: step.task_id.or(elsewhere.task_id),
            ..step
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ids(body: &[u8]) -> [Option<String>; 3] {
        let RefusedRecord { agent_id, task_id, step_name, .. } = named_in(body);
        [agent_id, task_id, step_name]
    }

    #[test]
    fn the_step_is_found_whatever_its_output_holds() {
        let deep = "[".repeat(100_000) + &"]".repeat(100_000);
        let outputs: [&[u8]; 4] = [
            deep.as_bytes(),
            br#"{"task_id": "decoy", "text": "\"task_id\": \"decoy\" }}\\"}"#,
            b"\"raw\n\xff bytes\"",
            b"{'single': undefined}",
        ];
        for output in outputs {
            let body = [
                br#"{"step": {"agent_id": "a", "output": "#,
                output,
                br#", "task_id": "t\u00e9", "step_name": "get"}}"#,
            ]
            .concat();
            assert_eq!(ids(&body), ["a", "té", "get"].map(|text| Some(text.into())));
        }
    }

    #[test]
    fn a_body_that_is_cut_short_or_misshapen_names_what_it_can() {
        let both = [Some("a".into()), Some("t".into()), None];
        assert_eq!(ids(br#"{"step": {"agent_id": "a", "task_id": "t", "step_name": "cut sho"#), both);
        assert_eq!(ids(br#"{"context": {"agent_id": "a", "task_id": "u"}, "step": {"task_id": "t"}}"#), both);
        assert_eq!(ids(br#"{"agent_id": "a", "task_id": "t"}"#), both);
        assert_eq!(ids(br#"{"step": {"task_id": 7, "input": "x"}}"#), [None, None, None]);
    }
}
