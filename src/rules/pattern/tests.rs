use super::*;

fn search(pattern: &str, text: &str) -> Result<bool, Undecided> {
    Pattern::new(pattern, Anchor::Anywhere, 0).unwrap().is_match(text)
}

/// Each expectation is what Python 3.11's `re.search` gives under DOTALL.
#[test]
fn patterns_match_as_they_do_in_python() {
    for (pattern, text, found) in [
        (r".*sudo", "ls\nsudo", true),
        (r"a$", "a\n", true),
        (r"a$", "a\n\n", false),
        (r"a\Z", "a\n", false),
        (r"a$\n", "a\n", true),
        (r"a(\s|$)b", "a\n", false),
        (r"a(?:$|,)\s", "a\n", true),
        (r"(?m)^b$", "a\nb\nc", true),
        (r"^b", "a\nb", false),
        (r"a{,2}b", "aab", true),
        (r"^a{,2}b", "aaab", false),
        (r#"{"a":{}}"#, "{\"a\":{}}", true),
        (r"x{a}", "x{a}", true),
        (r"[[]a[]]", "[a]", true),
        (r"[a&&b]", "&", true),
        (r"[a-]", "-", true),
        (r"[\w.-]+@", "é.x@", true),
        (r"[^]]", "]", false),
        (r"\<a\>", "<a>", true),
        (r#"\/\"\ "#, "/\" ", true),
        (r"(?i)DROP|x", "drop", true),
        (r"(?i)x|DROP", "drop", true),
        (r"(?i:a)B", "Ab", false),
        (r"(?-s:a.b)", "a\nb", false),
        (r"(?x) a \  b # note", "a b", true),
        (r"(?x)a[ ]b", "a b", true),
        (r"a(?#note)b", "ab", true),
        (r"(?a)^\w+$", "é", false),
        (r"(?a)\bx", "éx", true),
        (r"(?a)\bx(?!y)", "éx", true),
        (r"\d", "\u{663}", true),
        (r"\s", "\u{1c}", true),
        (r"\101\x42\u0043\0", "ABC\u{0}", true),
        (r"\b\d{9}\b", "123456789\u{200d}", true),
        (r"\b\d{9}\b", "123456789\u{301}", true),
        (r"\b\d{9}\b", "123456789\u{b2}", false),
        (r"\b\d{9}\b", "é123456789", false),
        (r"\bMüller\b", "Müller\u{200d}", true),
        (r"^\w+$", "a\u{301}", false),
        (r"(a|b)\1", "ab", false),
        (r"(a|b)\1", "bb", true),
        (r#"(?P<q>["x])a(?P=q)"#, "\"a\"", true),
        (r"(?<!\d)12", "312", false),
        (r"(?<=\$)\d", "$5", true),
        (r"\b(?!000)\d{3}\b", "000", false),
        (r"a++a", "aaa", false),
        (r"(?>a|ab)c", "abc", false),
        (r"^(<)?a(?(1)>)$", "<a", false),
        (r"a+?b", "aab", true),
        (r"", "", true),
    ] {
        assert_eq!(search(pattern, text), Ok(found), "{pattern} on {text:?}");
    }
}

#[test]
fn what_python_refuses_is_refused() {
    for pattern in [
        "(a", "a)", "a)|(b", "[a", "*a", "(?i)*", "a**", r"\p{L}", r"\1", "[z-a]", "a(?i)b", "(?<n>a)",
        "a\\", "a{3,2}",
    ] {
        assert!(Pattern::new(pattern, Anchor::Anywhere, 0).is_err(), "{pattern}");
    }
}

#[test]
fn an_anchored_pattern_anchors_every_branch() {
    let pattern = Pattern::new("a|b", Anchor::Start, 0).unwrap();
    assert_eq!((pattern.is_match("bx"), pattern.is_match("xb")), (Ok(true), Ok(false)));
}

#[test]
fn only_look_around_and_back_references_can_reach_the_step_limit() {
    let text = "a".repeat(5_000) + "!\n";
    assert_eq!(search(r"^(a+)+(\s|$)", &text), Ok(false));
    assert!(search(r"^(a|aa)+\1(?!a)\d", &text).is_err());
}

#[test]
fn a_look_ahead_that_would_rescan_a_long_text_is_not_run() {
    let text = "a ".repeat(10_000);
    assert!(search(r"(?=.*\d)[a-z0-9]{32}", &text).is_err());
    assert_eq!(search(r"(?=.*\d)[a-z0-9]{32}", "a a a"), Ok(false));
    assert_eq!(search(r"^(?=.*\d)a", &text), Ok(false));
    assert_eq!(search(r"key(?=\s*:)", &text), Ok(false));
}
