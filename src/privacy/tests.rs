use std::borrow::Cow;

use serde_json::{Value, json};

use super::keys::SecretKeys;
use super::*;
use crate::model::{Behavior, Named, StepType};

fn all() -> Detectors {
    Detectors(Entity::ALL.to_vec())
}

fn redacted(value: Value, part: Part, scanned: &[Part]) -> Value {
    let redactor = Redactor::new(&["employee id".into()], all(), scanned.to_vec());
    redactor.redact(value.as_object().unwrap(), part, &["note"]).into_owned().into()
}

#[test]
fn a_key_is_secret_by_its_last_words() {
    let keys = SecretKeys::with(&["Employee-ID".into(), "".into(), "пароль".into()]);
    let secret = "token TOKEN ToKeN access_token X-Auth-Token githubToken JWTToken ACCESSTOKEN apiKey x-api-key \
        dbpassword PassWord password2 password_hash AWS_SECRET_ACCESS_KEY ssn_number user.pan Set-Cookie \
        employeeId ПАРОЛЬ card_number";
    for key in secret.split_whitespace() {
        assert!(keys.matches(key), "{key}");
    }
    for key in "total_tokens max_tokens token_count tokenizer japan span company secretary key id number _ 7"
        .split(' ')
    {
        assert!(!keys.matches(key), "{key}");
    }
}

#[test]
fn each_detector_finds_its_forms_and_no_more_than_them() {
    let cases: [(Entity, &[&str]); 7] = [
        (
            Entity::Card,
            &[
                "4111111111111111",
                "4111 1111 1111 1111",
                "5555-5555-5555-4444",
                "3782 822463 10005",
                "4222222222222",
                "4111\u{a0}1111\u{a0}1111\u{a0}1111",
                "４１１１１１１１１１１１１１１１",
            ],
        ),
        (Entity::Aadhaar, &["234123412346", "9999 4105 7058", "४९९१-१८६६-५२४६"]),
        (Entity::Pan, &["ABCDE1234F", "abcpe1234f"]),
        (Entity::Ssn, &["123-45-6789", "123 45 6789", "123\u{2011}45\u{2011}6789"]),
        (Entity::Iban, &["DE89370400440532013000", "GB82 WEST 1234 5698 7654 32", "no9386011117947"]),
        (Entity::Mail, &["john@example.com", "o'neil+x@mail.example.co.uk", "zoë@bücher.example"]),
        (
            Entity::Phone,
            &[
                "+14155552671",
                "+44 (0) 20 7946 0958",
                "(415) 555-2671",
                "415.555.2671",
                "020 7946 0958",
                "9876543210",
            ],
        ),
    ];
    for (entity, forms) in cases {
        for form in forms {
            let text = format!("é😀 is '{form}', or so.");
            assert_eq!(
                Detectors(vec![entity]).mask(&text).as_deref(),
                Some("é😀 is '[REDACTED]', or so."),
                "{form}"
            );
        }
    }
}

#[test]
fn look_alikes_are_left_alone() {
    let texts = [
        "4111111111111112",
        "234123412345",
        "000-12-3456 666-12-3456 123-00-4567 123-45-0000",
        "DE89370400440532013001",
        "ABCDE1234FG",
        "user@localhost @example.com react@18.2.0",
        "2026-04-23T10:00:00+02:00 2026-04-23 10:00:00 1767614400 1767614400006",
        "192.168.100.200 0.4111111111111111 1+23456789",
        "9f3c1a2e-77aa-4bcd-8e21-234123412346 e3b0c442a4111111111111111afbf4c8",
        "41111111111111110000000",
    ];
    for text in texts {
        assert_eq!(all().find(text), [], "{text}");
    }
}

#[test]
fn a_number_is_found_beside_other_digits_and_letters() {
    let cards = Detectors(vec![Entity::Card]);
    assert_eq!(cards.mask("12 4111 1111 1111 1111 12 27").unwrap(), "12 [REDACTED] 12 27");
    assert_eq!(cards.mask("card4111111111111111,5555555555554444.").unwrap(), "card[REDACTED],[REDACTED].");
}

#[test]
fn verhoeff_catches_every_changed_digit_and_every_swap() {
    let valid = *b"234123412346";
    assert!(checksums::verhoeff(b"2363") && checksums::verhoeff(&valid));
    for place in 0..valid.len() {
        for digit in (b'0'..=b'9').filter(|digit| *digit != valid[place]) {
            let mut changed = valid;
            changed[place] = digit;
            assert!(!checksums::verhoeff(&changed));
        }
        let mut swapped = valid;
        swapped.swap(place, place.saturating_sub(1));
        assert_eq!(checksums::verhoeff(&swapped), place == 0);
    }
}

/// Any of these would take hours if the time were quadratic.
#[test]
fn long_hostile_texts_are_scanned_to_their_end() {
    for piece in ["1", "1234 ", "a@", "a.", "DE89 ", "+1", "@a.a"] {
        let text = piece.repeat(200_000 / piece.len()) + " , john@example.com";
        assert!(all().mask(&text).unwrap().ends_with(" , [REDACTED]"), "{piece}");
    }
}

#[test]
fn overlapping_spans_become_one_mask() {
    assert_eq!(mask_spans("añbcdéf", vec![3..5, 1..4, 2..3, 6..6]), "a[REDACTED]éf");
}

#[test]
fn keys_numbers_and_wrapped_json_are_masked_at_any_depth() {
    let value = json!({
        "n": 1,
        "rows": [0, {"Password": {"a": 1}, "NOTE": "x", "employee_id": 7, "card": 4111111111111111_u64}, 4111111111111111.0],
        "by": {"a@example.com": 1, "b@example.com": 2},
        "text": r#"{"token": "abc", "to": "a\u0040example.com"}"#,
        "plain": "{ \"kept\": 1 }",
    });
    let wanted = json!({
        "n": 1,
        "rows": [0, {"Password": MASK, "NOTE": MASK, "employee_id": MASK, "card": MASK}, MASK],
        "by": {"[REDACTED]": 1, "[REDACTED] 2": 2},
        "text": r#"{"token":"[REDACTED]","to":"[REDACTED]"}"#,
        "plain": "{ \"kept\": 1 }",
    });
    assert_eq!(redacted(value, Part::ToolResult, &Part::FIELDS), wanted);
}

#[test]
fn scan_fields_limit_the_detectors_and_not_the_keys() {
    let value = json!({"to": "a@example.com", "token": "t"});
    let shown = |part| redacted(value.clone(), part, &[Part::ToolArguments]);
    assert_eq!(shown(Part::ToolResult), json!({"to": "a@example.com", "token": MASK}));
    assert_eq!(shown(Part::Other), json!({"to": MASK, "token": MASK}));
}

#[test]
fn by_default_values_are_not_searched_and_not_copied() {
    let value = json!({"to": "a@example.com", "usage": {"total_tokens": 9}});
    let shown = Redactor::default().redact(value.as_object().unwrap(), Part::ToolArguments, &[]);
    assert!(matches!(shown, Cow::Borrowed(_)));
}

#[test]
fn a_sensitive_value_is_masked_where_its_step_repeats_it() {
    let mut step = Behavior::new("a", "t", StepType::Unknown, "pay")
        .with_input("account", json!(["AC-7731", 55012]))
        .with_property("target", json!({"ids": ["AC-7731", 55012, 3]}));
    step.output = json!({"text": "paid AC-7731"}).as_object().cloned();
    Redactor::default().redact_step(&mut step, &["account"]);
    let shown = serde_json::to_value(step).unwrap();
    assert_eq!(shown["input"], json!({"account": MASK}));
    assert_eq!(shown["output"], json!({"text": "paid [REDACTED]"}));
    assert_eq!(shown["properties"], json!({"target": {"ids": [MASK, MASK, 3]}}));
}

#[test]
fn keys_are_masked_in_json_that_does_not_parse() {
    for (text, wanted) in [
        (r#"{"token": "a\"b:\\", "kept": "é"#, r#"{"token": "@", "kept": "é"#),
        (r#"[{"n": 1, "password" : "cut sho"#, r#"[{"n": 1, "password" : "@""#),
        (r#"1, "secrets": {"a": ["}"], "token": 2}, "cvv":123}"#, r#"1, "secrets": "@", "cvv":"@"}"#),
        (r#"{"text":"{\"note\":\"a\\\"b\",\"n\":1"#, r#"{"text":"{\"note\":\"@\",\"n\":1"#),
        (r#"Got {"pass\u0077ord": "a"}."#, r#"Got {"pass\u0077ord": "@"}."#),
        (r#"{"total_tokens": 5, "a": "token: b"#, r#"{"total_tokens": 5, "a": "token: b"#),
    ] {
        let shown = redacted(json!({"text": text}), Part::ToolResult, &[]);
        assert_eq!(shown["text"], wanted.replace('@', MASK));
    }
}
