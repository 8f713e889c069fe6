use super::*;

fn only(text: &str) -> Message {
    parse_line(text.as_bytes()).unwrap().messages.remove(0)
}

#[test]
fn calls_are_found_however_they_are_written() {
    let frame = parse(
        br#"[{"id":1,"method":"ping"},
             {"m\u0065thod":"tools\/call","params":{"name":"w","arguments":{"n":9007199254740993}}},
             {"id":"r","result":{},"method":"resources/read","params":{"uri":"file:///a"}}]"#,
    )
    .unwrap();
    let steps: Vec<_> =
        frame.messages.iter().flat_map(|one| &one.call).map(|call| call.behavior("a", "t")).collect();
    assert!(frame.batch);
    assert_eq!((steps[0].step_name.as_str(), steps[1].step_name.as_str()), ("w", "resources/read"));
    assert_eq!(steps[0].input.as_ref().unwrap()["n"], json!(9007199254740993_u64));
    assert_eq!(steps[1].input.as_ref().unwrap()["uri"], "file:///a");
}

#[test]
fn frames_that_parsers_disagree_on_are_refused() {
    let call = |params: &str| format!(r#"{{"id":1,"method":"tools/call","params":{params}}}"#);
    for (text, reason) in [
        (r#"{"id":1,"method":"tools/call","method":"ping"}"#.into(), "same key twice"),
        (call(r#"{"name":"a","n\u0061me":"b"}"#), "same key twice"),
        (call(r#"{"name":"a","arguments":{"x":[{"p":1,"p":2}]}}"#), "same key twice"),
        (call(r#"{"name":"a","arguments":{"path":1,"PATH":2}}"#), "only in case"),
        (call(r#"{"name":"a","Name":"b"}"#), "for `name`"),
        (call(r#"{"name":"a","argumentſ":{}}"#), "for `arguments`"),
        (call(r#"{"name":"a\u0000b"}"#), "control characters"),
        (call(r#"{"name":"a\ud800"}"#), "control characters"),
        (call(r#"{"name":["a"]}"#), "must be text"),
        (call(r#"["a",{}]"#), "must be text"),
        (call(r#"{"name":"a","arguments":"{}"}"#), "must be an object"),
        (call(&format!(r#"{{"name":"a","x":{}{}}}"#, "[".repeat(500), "]".repeat(500))), "too deeply"),
        (r#"{"id":1,"METHOD":"tools/call"}"#.into(), "for `method`"),
        (r#"{"id":1,"method":"ping","method\u0000":"tools/call"}"#.into(), "for `method`"),
        (r#"{"id":1,"method":"Tools/Call "}"#.into(), "for `tools/call`"),
        (r#"{"id":1,"method":"Tasks/Result"}"#.into(), "for `tasks/result`"),
        (r#"{"id":1,"method":"tasks/get","params":{"taskId":"a","taskid":"b"}}"#.into(), "for `taskId`"),
        (r#"{"id":1,"method":["tools/call"]}"#.into(), "must be text"),
        (r#"{"id":{},"method":"ping"}"#.into(), "`id` must be"),
        (r#"{"method":"ping"}{"method":"tools/call"}"#.into(), "not one JSON value"),
        (format!("{{\"method\":\"ping\",\"params\":\r{}\r}}", call(r#"{"name":"a"}"#)), "carriage return"),
        (format!("[[{}]]", call(r#"{"name":"a"}"#)), "must be a JSON object"),
        ("\u{FEFF}{}".into(), "not one JSON value"),
        ("[]".into(), "a batch must have"),
    ] {
        let refused = parse_line(String::as_bytes(&text)).unwrap_err();
        assert!(refused.reason.contains(reason), "{text}: {refused}");
    }
    assert_eq!(parse(b"{\"method\":\"\xC0\xAF\"}").unwrap_err().code, code::PARSE_ERROR);
}

#[test]
fn ordinary_oddities_pass() {
    let text = r#"{"id":1,"method":"tools/call","params":{"name":"a","arguments":{"Name":"\ud83d","env":{"a":1,"A":2}}}}"#;
    assert_eq!(only(&format!("{text}\r\n")).text, text);
    assert!(parse(b"{\r\n\"method\": \"ping\"\r\n}").is_ok());
    assert!(only(r#"{"id":3,"result":{}}"#).request_id().is_none());
}

#[test]
fn only_arguments_are_parsed_whole_and_a_frame_has_a_bound_on_them() {
    let many = format!("[{}0]", "0,".repeat(MAX_ARGUMENT_VALUES / 2));
    let call = format!(r#"{{"method":"tools/call","params":{{"name":"a","arguments":{{"a":{many}}}}}}}"#);
    assert!(only(&call).call.unwrap().arguments["a"].is_array());
    assert!(parse(format!("[{call},{call}]").as_bytes()).unwrap_err().reason.contains("250000 values"));
    let other = only(&format!(r#"{{"method":"m","params":{{"a":{many},"_meta":{{"b":{many},"c":"d"}}}}}}"#));
    assert_eq!(Value::from(other.params), json!({"a": null, "_meta": {"b": null, "c": "d"}}));
}

#[test]
fn a_refusal_answers_the_request_but_never_a_response() {
    let id_in =
        |text: &str| serde_json::from_str::<Value>(&parse(text.as_bytes()).unwrap_err().reply()).unwrap();
    assert_eq!(id_in(r#"{"id":4,"method":"a","method":"b"}"#)["id"], 4);
    assert_eq!(id_in(r#"{"id":4,"result":{"a":1,"a":2}}"#)["id"], Value::Null);
}

#[test]
fn a_denial_keeps_the_id_and_fits_the_revision() {
    let call = only(r#"{"id":123456789012345678901234567890,"method":"tools/call","params":{"name":"a"}}"#);
    assert_eq!(
        call.denial("no", Some("2025-11-25")).unwrap(),
        r#"{"jsonrpc":"2.0","id":123456789012345678901234567890,"result":{"content":[{"type":"text","text":"no"}],"isError":true}}"#
    );
    assert!(call.denial("no", Some("2026-07-28")).unwrap().contains(r#""resultType":"complete""#));
    let read = only(r#"{"id":1,"method":"resources/read","params":{"uri":"a:b"}}"#);
    assert!(read.denial("no", None).unwrap().contains(r#""error":{"code":-31403,"message":"no"}"#));
    assert_eq!(only(r#"{"method":"tools/call","params":{"name":"a"}}"#).denial("no", None), None);
}

#[test]
fn ids_match_exactly_or_as_a_server_may_echo_them() {
    let id = |text| Id::of(text).unwrap();
    assert_eq!(id(r#""\u0061""#).exact(), id(r#""a""#).exact());
    for (one, other) in [("7", r#""7""#), ("7", "7.0"), ("9007199254740993", "9007199254740992"), ("-0", "0")]
    {
        assert_ne!(id(one).exact(), id(other).exact());
        assert_eq!(id(one).loose(), id(other).loose());
    }
}
