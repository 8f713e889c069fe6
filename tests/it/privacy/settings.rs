//! The flags, and the `privacy` section of a configuration.

use serde_json::{Value, json};

use super::CARD;
use crate::support::{Ran, Scratch};

const MASK: &str = "[REDACTED]";

fn configured(privacy: &str) -> Scratch {
    let scratch = Scratch::new();
    let rest =
        "inventory: {provider: file, path: tools.yaml}\npolicies: {provider: directory, path: policies}";
    scratch.write("conf/openagentpolicy.yaml", format!("privacy: {privacy}\n{rest}\n"));
    scratch.write("conf/tools.yaml", "tools: [{id: lookup}]");
    let rule = "policies: [{id: hide, trigger: {event: after_tool_call}, action: {type: redact_result}}]";
    scratch.write("conf/policies/hide.yaml", rule);
    scratch
}

/// Runs a suite that expects `redact_result` to hand back `wanted`.
fn redacts(privacy: &str, flags: &[&str], wanted: Value) -> Ran {
    let scratch = configured(privacy);
    let output = json!({"badge": 1, "desk": 2, "text": format!("{CARD} ann@example.com")});
    let case =
        json!({"id": "a", "record": {"step_name": "lookup", "output": output}, "redacted_output": wanted});
    scratch.write("conf/a.test.json", json!({"config": "openagentpolicy.yaml", "tests": [case]}).to_string());
    scratch.run(&[&["test", "-f", "conf/a.test.json"], flags].concat())
}

#[test]
fn keys_add_up_and_otherwise_a_flag_wins() {
    let raw = format!("{CARD} ann@example.com");
    let cards = "{redact_keys: [badge], pii_detection: {enabled: yes, entities: [CREDIT_CARD]}}";
    let cases: [(&str, &[&str], Value); 6] = [
        (cards, &[], json!({"badge": MASK, "desk": 2, "text": "[REDACTED] ann@example.com"})),
        (
            cards,
            &["--redact-keys", "desk", "--pii-engine", "off"],
            json!({"badge": MASK, "desk": MASK, "text": raw}),
        ),
        (
            cards,
            &["--pii-entities", "EMAIL_ADDRESS"],
            json!({"badge": MASK, "desk": 2, "text": format!("{CARD} {MASK}")}),
        ),
        (
            "{pii_detection: {enabled: false, entities: [CREDIT_CARD]}}",
            &[],
            json!({"badge": 1, "desk": 2, "text": raw}),
        ),
        (
            "{pii_detection: {enabled: true, scan_fields: [tool_args]}}",
            &[],
            json!({"badge": 1, "desk": 2, "text": raw}),
        ),
        (
            "{pii_detection: {enabled: true, engine: presidio}}",
            &[],
            json!({"badge": 1, "desk": 2, "text": "[REDACTED] [REDACTED]"}),
        ),
    ];
    for (privacy, flags, wanted) in cases {
        let ran = redacts(privacy, flags, wanted);
        assert_eq!(ran.code, Some(0), "{privacy} {flags:?}: {ran:?}");
    }
}

#[test]
fn a_mistaken_setting_is_refused() {
    let cases: [(&str, &[&str], &str); 5] = [
        ("{redact_key: [a]}", &[], "openagentpolicy.yaml:1:11: unknown privacy setting `redact_key`"),
        ("{pii_detection: {enabled: true, entities: [PERSON]}}", &[], "1:53: unknown entity `PERSON`"),
        ("{pii_detection: {scan_fields: [tool_arg]}}", &[], "did you mean `tool_args`?"),
        ("{}", &["--pii-entities", "PERSON"], "--pii-entities: unknown entity \"PERSON\""),
        ("{}", &["--pii-scan-fields", "other"], "use tool_args, tool_result or final_response"),
    ];
    for (privacy, flags, wanted) in cases {
        let ran = redacts(privacy, flags, json!({}));
        assert!(ran.code == Some(2) && ran.stderr.contains(wanted), "{wanted}: {ran:?}");
    }
    let ran = Scratch::new().run(&["serve", "--port", "0", "--grpc-port", "0", "--pii-engine", "presidio"]);
    assert!(ran.code == Some(2) && ran.stderr.contains("needs --presidio-url"), "{ran:?}");
}
