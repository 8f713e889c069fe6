//! Blocked and abandoned steps in the audit log, and in what is made of it.

use serde_json::{Value, json};

use super::{exec_needs_gate, no_message_after_exec, plain, stdout};
use crate::audit::{Trail, stop};

/// A blocked exec, a message that it taints, and a model call that is abandoned.
async fn trail() -> Trail {
    let trail = Trail::new();
    let server = trail.serve(json!([exec_needs_gate(), no_message_after_exec()]), &[]).await;
    server.record(plain("task.start")).await;
    for kind in ["step.exec", "step.message POST", "step.model"] {
        server.evaluate(plain(kind)).await;
    }
    server.record(plain("task.end")).await;
    stop(server).await;
    trail
}

#[tokio::test]
async fn lines_counts_and_exports_tell_an_attempt_from_a_step_that_ran() {
    let trail = trail().await;
    let causes: Value = trail.events("step").iter().map(|line| line["unreported"].clone()).collect();
    assert_eq!(causes, json!([null, "blocked", "blocked", "abandoned", null]));
    stdout(trail.audit("verify", &[]));

    let stats: Value = serde_json::from_str(&stdout(trail.audit("stats", &["--json"]))).unwrap();
    let counts = ["step", "step_blocked", "step_abandoned"].map(|event| &stats["by_event"][event]);
    assert_eq!((counts, &stats["outcomes"]["denied"]), ([&json!(2), &json!(2), &json!(1)], &json!(2)));
    for (format, words) in [
        ("csv", [",step,", ",step_blocked,", ",step_abandoned,"]),
        ("cef", ["|step|Step recorded|", "|step_blocked|", "|step_abandoned|"]),
    ] {
        let text = stdout(trail.audit("export", &["--format", format]));
        assert_eq!(words.map(|word| text.matches(word).count()), [2, 2, 1], "{text}");
    }
}

#[tokio::test]
async fn the_report_shows_a_blocked_step_once_and_points_at_it() {
    let trail = trail().await;
    for flags in [&[][..], &["--resource", "step.message"]] {
        let page = stdout(trail.audit("report", flags));
        let rows: Vec<_> = page.lines().filter(|line| line.starts_with("<li id=")).collect();
        let classes = rows.iter().map(|row| row.split('"').nth(3).unwrap());
        assert_eq!(classes.collect::<Vec<_>>(), ["ran", "denied", "denied", "warned", "ran"], "{page}");
        assert!(rows[1].contains(r#""number">2<"#) && rows[2].contains(r##"href="#t0-1""##), "{page}");
        assert!(rows[3].contains("Abandoned") && !page.contains(" more<"), "{page}");
    }
}
