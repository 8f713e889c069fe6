//! What each fuzz target checks. The parsers are private to the product, so their source is
//! compiled in here, which also leaves the whole network stack out of the build.

#![allow(dead_code, unused_imports, reason = "only part of each module is reached from here")]

#[path = "../../src/audit/mod.rs"]
mod audit;
#[path = "../../src/document/mod.rs"]
mod document;
#[path = "../../src/engine/mod.rs"]
mod engine;
#[path = "../../src/model/mod.rs"]
mod model;
#[path = "../../src/policy/mod.rs"]
mod policy;
#[path = "../../src/privacy/mod.rs"]
mod privacy;
#[path = "../../src/rules/mod.rs"]
mod rules;

#[path = "../../src/front/mcp"]
mod mcp {
    pub mod envelope;
    pub mod lines;
    pub mod message;
    pub mod raw;
    pub mod sse;

    /// Valid JSON needs no mending, and any text has an envelope.
    pub fn read_leniently(text: &str) {
        assert!(raw::with_quoted_nan(text) == text || !super::is_json(text));
        let envelope = envelope::Envelope::of(text.as_bytes());
        assert!(envelope.request_id().is_none() || envelope.answered().is_none());
    }

    /// Cuts `bytes` into lines and into events, fed in pieces of `size`.
    pub fn split(bytes: &[u8], size: usize) -> (Vec<Option<Vec<u8>>>, Vec<u8>) {
        use tokio_util::codec::Decoder;
        let (mut decoder, mut buffer, mut found) =
            (lines::Lines::new(512), bytes::BytesMut::new(), Vec::new());
        let (mut reader, mut events) = (sse::Events::default(), Vec::new());
        for piece in bytes.chunks(size) {
            buffer.extend_from_slice(piece);
            found.extend(std::iter::from_fn(|| decoder.decode(&mut buffer).unwrap()));
            events.extend(reader.push(piece));
        }
        found.extend(std::iter::from_fn(|| decoder.decode_eof(&mut buffer).unwrap()));
        events.extend(reader.finish());
        events.iter().for_each(|event| drop(event.with_data(str::from_utf8(&event.data()).ok())));
        let whole = |line| if let lines::Line::Whole(bytes) = line { Some(bytes.to_vec()) } else { None };
        (found.into_iter().map(whole).collect(), events.into_iter().flat_map(|event| event.0).collect())
    }
}

use std::sync::{Arc, LazyLock};

use model::{Behavior, Named, StepType, Verb};
use policy::{FailMode, Inventory, Loader, PolicySet};
use serde_json::{Value, json};

static INVENTORY: LazyLock<Arc<Inventory>> = LazyLock::new(|| {
    let document =
        document::parse("inventory.yaml", include_bytes!("../../examples/tools/loans/inventory.yaml"))
            .unwrap();
    Arc::new(Inventory::of([("inventory.yaml".into(), document)]).unwrap())
});

fn loader() -> Loader {
    Loader::new().beside(&Arc::clone(&INVENTORY).policies())
}

/// Any file is refused with a place, or loads and can then judge a step.
pub fn policies(bytes: &[u8]) {
    let loaded = match loader().load("fuzz", bytes) {
        Ok(loaded) => loaded,
        Err(refusal) => {
            return assert!(!refusal.errors.is_empty() && refusal.errors.iter().all(|error| error.line > 0));
        }
    };
    let set = PolicySet::new(loaded, FailMode::Closed);
    let step = Behavior::new("a", "t", StepType::Resource, "approve_loan")
        .with_verb(Verb::Post)
        .with_input("approved_amount", 7000)
        .with_input("text", "é 123-45-6789\n")
        .with_property("target", json!({"host": "example.com"}));
    let (in_flight, cells) = ([Arc::new(step.clone())], rules::Cells::EMPTY);
    let own = engine::Path {
        cells,
        recorded: &NoSteps,
        recorded_count: 0,
        gaps: &[],
        abandoned: &[],
        in_flight: &in_flight,
        task_id: None,
    };
    let past =
        engine::Past { own, inherited: Vec::new(), lineage_cells: cells, agent_cells: cells, own_hold: None };
    let detail = engine::Detail { violations_only: false, explain: true };
    let question = engine::Question { context: &Default::default(), now: model::Time::default(), detail };
    let judge =
        engine::Judge { set: &set, plans: set.plans("a"), aggregator: &engine::Max, dialect: step.dialect };
    let decision = judge.step(&step, false, &past, question);
    let (result, _) = decision.finish(&set, Some(engine::Topic::unlabelled("")));
    assert!(result.violations().all(|policy| policy.reason().is_some()));
}

struct NoSteps;

impl rules::Steps for NoSteps {
    fn name_of(&self, _: u32) -> String {
        String::new()
    }
}

/// A sentence is refused with a reason, or compiles to a policy that loads.
pub fn english(bytes: &[u8]) {
    let policy = json!({"id": "p", "policy_type": "english", "english": String::from_utf8_lossy(bytes)});
    let node = document::Node::from_json(&policy, document::Position::START);
    let Ok(outcome) = policy::openagentpolicy::english::compile(node.table("policy").unwrap(), &INVENTORY)
    else {
        return;
    };
    match outcome.compiled_policy {
        Some(compiled) => assert_eq!(loader().load("compiled.json", compiled.to_string()).unwrap().len(), 1),
        None => assert!(!outcome.errors.is_empty()),
    }
}

fn is_json(text: &str) -> bool {
    serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok()
}

/// How a stream is cut into reads changes nothing, and a frame that is passed on hides no call.
pub fn mcp(bytes: &[u8]) {
    let whole = mcp::split(bytes, bytes.len().max(1));
    assert_eq!(mcp::split(bytes, 3), whole);
    assert_eq!(whole.1, bytes);
    if let Ok(text) = str::from_utf8(bytes) {
        mcp::read_leniently(text);
    }
    let frame = match mcp::message::parse_line(bytes) {
        Ok(frame) => frame,
        Err(malformed) => {
            return assert!(is_json(&malformed.reply()));
        }
    };
    for message in frame.messages {
        let plain: Value = model::wire::parse(message.text.as_bytes()).ok().unwrap();
        let is_call = plain["method"] == "tools/call";
        assert_eq!(message.call.is_some(), is_call || plain["method"] == "resources/read");
        if let Some(call) = message.call.as_ref().filter(|_| is_call) {
            assert_eq!(plain["params"]["name"], call.name);
            assert_eq!(plain["params"]["arguments"].as_object().cloned().unwrap_or_default(), call.arguments);
        }
        assert!(message.denial("no", None).is_none_or(|reply| is_json(&reply)));
    }
}

/// Any log can be verified, summed up and exported, and no text in it starts a new CEF line.
pub fn audit(bytes: &[u8]) {
    let mut lines = audit::Lines::new(bytes).unwrap();
    let (mut verifier, mut stats) =
        (audit::Verifier::new(audit::Key::default(), None, false), audit::Stats::default());
    while let Ok(Some(line)) = lines.next() {
        let _ = verifier.check(audit::Place { file: "fuzz".into(), line: line.number }, line.bytes);
        let _ = audit::Detail::read(line.bytes);
        let Ok(summary) = audit::Summary::read(line.bytes) else { continue };
        stats.add(&summary);
        for &format in audit::Format::ALL {
            let mut out = Vec::new();
            let written = audit::Exporter::new(format, &mut out)
                .and_then(|mut to| to.write(&summary, line.bytes).and(to.flush()));
            let line_ends = out.iter().filter(|byte| matches!(byte, b'\n' | b'\r')).count();
            assert!(written.is_ok() && !out.contains(&0x1b) && (format.name() != "cef" || line_ends == 1));
        }
    }
    verifier.finish("fuzz".into());
    stats.to_json();
}
