//! `audit verify`, on the committed log of format version 1 and on keyed logs.

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{LOG, Trail, leak, stop, succeeded};
use crate::support::taint_policy;

/// The fault and the line that `verify` names after `tamper`.
#[track_caller]
fn finding(trail: &Trail, flags: &[&str], tamper: impl FnOnce(&mut Vec<String>)) -> (String, usize) {
    let whole = trail.text();
    let mut lines = whole.lines().map(String::from).collect();
    tamper(&mut lines);
    trail.0.write(LOG, lines.join("\n"));
    let ran = trail.audit("verify", &[&["--json"], flags].concat());
    trail.0.write(LOG, whole);
    assert_eq!(ran.code, Some(1), "{ran:?}");
    let answer: Value = serde_json::from_str(&ran.stdout).unwrap();
    (answer["fault"].as_str().unwrap().into(), answer["line"].as_u64().unwrap() as usize)
}

fn edit(line: &mut String) {
    *line = line.replacen(r#""timestamp":"2"#, r#""timestamp":"1"#, 1);
}

/// Hashes lines again as the manual describes, which anyone can do without a secret.
fn rehash(lines: &mut [String]) {
    let mut prev = None;
    for line in lines {
        let (body, seal) = line.rsplit_once(r#","prev":""#).unwrap();
        let covered = format!(r#"{body},"prev":"{}""#, prev.as_deref().unwrap_or(&seal[..64]));
        let covered = covered.replacen(r#""keyed":true"#, r#""keyed":false"#, 1);
        let hash = prev.insert(hex::encode(Sha256::digest(&covered)));
        *line = format!(r#"{covered},"hash":"{hash}"}}"#);
    }
}

#[test]
fn the_first_edited_removed_or_reordered_line_is_named() {
    let trail = Trail::of_fixture();
    let last = trail.lines().len() - 1;
    for at in [0, 7, last - 1] {
        assert_eq!(finding(&trail, &[], |lines| edit(&mut lines[at])), ("edited".into(), at + 1));
        assert_eq!(finding(&trail, &[], |lines| drop(lines.remove(at))), ("removed".into(), at + 1));
        assert_eq!(finding(&trail, &[], |lines| lines.swap(at, last)), ("reordered".into(), at + 1));
        assert_eq!(
            finding(&trail, &[], |lines| lines.insert(at, lines[at].clone())),
            ("repeated".into(), at + 2)
        );
        assert_eq!(finding(&trail, &[], |lines| lines.insert(at, "{}".into())), ("edited".into(), at + 1));
        assert_eq!(finding(&trail, &[], |lines| lines[at].truncate(50)), ("edited".into(), at + 1));
        let edit_and_rehash = |lines: &mut Vec<String>| {
            edit(&mut lines[at]);
            rehash(&mut lines[at..=at]);
        };
        assert_eq!(finding(&trail, &[], edit_and_rehash), ("edited".into(), at + 1));
    }
    assert_eq!(finding(&trail, &[], |lines| edit(&mut lines[last])), ("edited".into(), last + 1));
    assert_eq!(finding(&trail, &[], Vec::clear), ("cut".into(), 1));
}

#[test]
fn an_earlier_head_shows_a_cut_tail_and_a_rewritten_chain() {
    let trail = Trail::of_fixture();
    let lines = trail.lines();
    let head_at = |index: usize| format!("{}:{}", index + 1, lines[index]["hash"].as_str().unwrap());
    assert!(succeeded(trail.audit("verify", &[])).contains(&format!("head: {}\n", head_at(lines.len() - 1))));

    let (head, hash) = (head_at(9), lines[9]["hash"].as_str().unwrap());
    for given in [&head, hash] {
        trail.verified(&["--head", given]);
        assert_eq!(finding(&trail, &["--head", given], |lines| lines.truncate(9)), ("cut".into(), 10));
    }
    let rewrite = |lines: &mut Vec<String>| {
        edit(&mut lines[3]);
        rehash(lines);
    };
    assert_eq!(finding(&trail, &["--head", &head], rewrite), ("rewritten".into(), 10));
}

#[tokio::test]
async fn a_keyed_log_is_verified_only_with_its_secret() {
    let trail = Trail::new();
    let file = trail.0.write("secret", "\u{feff}sesame\r\n");
    let server = trail.serve(json!([taint_policy()]), &["--audit-secret-file", &file]).await;
    leak(&server).await;
    stop(server).await;

    let secret = ["--audit-secret", "sesame"];
    assert_eq!(trail.verified(&secret)["keyed"], true);
    let without = trail.audit("verify", &[]);
    assert!(
        without.code == Some(2) && without.stdout.is_empty() && without.stderr.contains("keyed"),
        "{without:?}"
    );
    assert_eq!(finding(&trail, &["--audit-secret", "other"], |_| ()), ("edited".into(), 1));
    assert_eq!(finding(&trail, &secret, |lines| edit(&mut lines[2])), ("edited".into(), 3));
    assert_eq!(finding(&trail, &secret, |lines| rehash(lines)), ("unkeyed".into(), 1));
    assert_eq!(finding(&trail, &secret, |lines| rehash(&mut lines[3..])), ("unkeyed".into(), 4));
}

#[test]
fn a_line_of_a_later_format_is_trouble_and_no_finding() {
    let trail = Trail::of_fixture();
    let mut lines = [trail.text().lines().next().unwrap().replacen(r#""v":1"#, r#""v":2"#, 1)];
    rehash(&mut lines);
    trail.0.write(LOG, &lines[0]);
    for command in ["verify", "export"] {
        let ran = trail.audit(command, &[]);
        assert!(ran.code == Some(2) && ran.stderr.contains("format version 2"), "{ran:?}");
    }
}
