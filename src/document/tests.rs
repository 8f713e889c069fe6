use serde_json::{Value, json};

use super::*;

fn value(name: &str, text: &str) -> Value {
    parse(name, text.as_bytes()).unwrap().to_json()
}

fn refusal(name: &str, bytes: &[u8]) -> String {
    parse(name, bytes).unwrap_err().in_file(name, None).to_string()
}

#[test]
fn every_unicode_encoding_gives_the_same_text() {
    let text = "name: Müller 😀\r\n\r\nid: 1\r\n";
    let marked = format!("\u{feff}{text}");
    for text in [text, &marked] {
        let encodings: [Vec<u8>; 5] = [
            text.bytes().collect(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
            text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
        ];
        for bytes in encodings {
            assert_eq!(parse("p.yaml", &bytes).unwrap().to_json(), json!({"name": "Müller 😀", "id": 1}));
        }
    }
}

#[test]
fn a_legacy_code_page_is_refused_at_its_line() {
    assert_eq!(
        refusal("p.yaml", b"a: 1\nname: M\xfcller\n"),
        "p.yaml:2:1: this line is not UTF-8 text (save the file as UTF-8)"
    );
}

#[test]
fn json_keeps_positions_tabs_and_surrogate_pairs() {
    let node = parse("p.json", b"{\n\t\"a\": [1,\n\t\t\"\\ud83d\\ude00\"]}").unwrap();
    let second = &node.get("a").unwrap().list("a").unwrap()[1];
    assert_eq!((second.at, second.to_json()), (Position { line: 3, column: 3 }, json!("😀")));
    assert_eq!(refusal("p.json", b"[1,\n]"), "p.json:2:1: invalid JSON: expected value");
}

#[test]
fn repeated_keys_are_refused() {
    assert_eq!(refusal("p.json", br#"{"a": 1, "a": 2}"#), "p.json:1:10: the key `a` is repeated");
    assert_eq!(refusal("p.yaml", b"a: 1\na: 2"), "p.yaml:2:1: the key `a` is repeated");
}

#[test]
fn anchors_and_merge_keys_expand() {
    assert_eq!(
        value("p.yaml", "base: &b {x: 1, y: 2}\nuse: {<<: *b, y: '3'}"),
        json!({"base": {"x": 1, "y": 2}, "use": {"x": 1, "y": "3"}})
    );
}

#[test]
fn aliases_cannot_expand_past_the_limit_or_the_depth() {
    let mut wide = "a0: &a0 [xxxxxxxx, xxxxxxxx]\n".to_string();
    let mut deep = "a0: &a0 x\n".to_string();
    for level in 1..300 {
        wide += &format!("a{level}: &a{level} [*a{0}, *a{0}, *a{0}]\n", level - 1);
        deep += &format!("a{level}: &a{level} [*a{}]\n", level - 1);
    }
    assert!(parse_all("p.yaml", &wide, 100_000).unwrap_err().message.contains("aliases expand past"));
    assert!(refusal("p.yaml", deep.as_bytes()).contains("nests more than"));
    assert!(refusal("p.yaml", b"a: &a [*a]").contains("contains it"));
}

#[test]
fn aliases_are_measured_before_any_is_copied() {
    // No machine could hold the copies that fit under this limit.
    let levels = (1..20).map(|n| format!("a{n}: &a{n} [{}]\n", format!("*a{},", n - 1).repeat(10)));
    let bomb = format!("a0: &a0 x\n{}", levels.collect::<String>());
    assert!(aliases::check(&bomb, usize::MAX / 2).unwrap_err().message.contains("aliases expand past"));
    // The reader would have stopped at the first line.
    assert!(refusal("p.yaml", format!("tagged: !tag x\n{bomb}").as_bytes()).contains("aliases expand past"));
}

#[test]
fn many_aliases_load_while_they_fit_the_limit() {
    let text = format!("- &shared {{scope: step_execution}}\n{}", "- *shared\n".repeat(10_000));
    let written_out = "{scope:step_execution},".len() * 10_001;
    let loaded = parse_all("p.yaml", &text, written_out + 100).unwrap();
    assert_eq!(loaded[0].to_json()[10_000], json!({"scope": "step_execution"}));
    assert!(parse_all("p.yaml", &text, written_out - 100).is_err());
}

#[test]
fn deep_nesting_is_an_error_and_no_crash() {
    let deep = "[".repeat(5_000) + &"]".repeat(5_000);
    assert!(parse("p.json", deep.as_bytes()).is_err());
    assert!(parse("p.yaml", deep.as_bytes()).is_err());
}

#[test]
fn bare_words_follow_the_yaml_version() {
    let mut node = parse("p.yaml", b"[yes, 'yes', 10_000, 007, 1e3, inf]").unwrap();
    assert_eq!(node.to_json(), json!(["yes", "yes", "10_000", "007", "1e3", "inf"]));
    assert_eq!(node.list("words").unwrap()[4].count("limit"), Ok(1000));
    node.reread_as_yaml_1_1();
    assert_eq!(node.to_json(), json!([true, "yes", 10000, "007", "1e3", "inf"]));
}
