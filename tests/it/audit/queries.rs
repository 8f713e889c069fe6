//! `audit export`, `stats` and `report`.

use serde_json::{Value, json};

use super::{LOG, Trail, stop, succeeded};
use crate::support::{Ran, json_lines, secret_read, send, step, taint_policy, with};

fn table(text: &str) -> Vec<Vec<String>> {
    let rows = csv::Reader::from_reader(text.as_bytes()).into_records();
    rows.map(|row| row.unwrap().iter().map(String::from).collect()).collect()
}

fn kvlar_log() -> Trail {
    let line = |day: u8, resource: &str, agent: &str, outcome: &str| {
        let line = json!({
            "id": format!("id-{day}"), "timestamp": format!("2026-03-0{day}T09:15:00Z"), "action_type": "tool_call",
            "resource": resource, "agent_id": agent, "outcome": outcome, "matched_rule": format!("rule-{resource}"),
            "reason": (outcome != "allowed").then_some("no"), "parameters": {"n": day},
        });
        format!("{line}\n")
    };
    let trail = Trail::new();
    let lines = [
        line(1, "read_file", "agent-1", "allowed"),
        line(2, "bash", "agent-1", "denied"),
        line(3, "query", "agent-2", "pending_approval"),
        line(4, "bash", "agent-2", "denied"),
    ];
    trail.0.write(LOG, lines.concat());
    trail
}

#[test]
fn kvlars_logs_are_filtered_and_exported() {
    let trail = kvlar_log();
    assert_eq!(succeeded(trail.audit("export", &[])), trail.text());
    let ids = |flags: &[&str]| {
        let rows = table(&succeeded(trail.audit("export", &[&["--format", "csv"], flags].concat())));
        rows.iter().map(|row| &row[0][3..]).collect::<String>()
    };
    assert_eq!(ids(&["--outcome", "denied"]), "24");
    assert_eq!(ids(&["--outcome", "pending_approval"]), "3");
    assert_eq!(ids(&["--resource", "as", "--agent", "t-2"]), "4");
    assert_eq!(ids(&["--since", "2026-03-02T10:00:00+01:00", "--until", "2026-03-03"]), "23");
    assert_eq!(ids(&["--agent", "nobody"]), "");

    succeeded(
        trail.audit(
            "export",
            &["--format", "cef", "--until", "2026-03-02", "--outcome", "denied", "-o", "out"],
        ),
    );
    let expected = concat!(
        "CEF:0|Pathwarden|Pathwarden|",
        env!("CARGO_PKG_VERSION"),
        "|denied|Action denied|8|rt=1772442900000 externalId=id-2 cat=tool_call act=denied suser=agent-1 ",
        "cs1Label=resource cs1=bash cs2Label=matchedRule cs2=rule-bash reason=no\n"
    );
    assert_eq!(std::fs::read_to_string(trail.0.path("out")).unwrap(), expected);

    let stats = succeeded(trail.audit("stats", &[])).split_whitespace().collect::<Vec<_>>().join(" ");
    for part in [
        "Events: 4",
        "2026-03-01 09:15 → 2026-03-04 09:15",
        "Pending Approval: 1 Denied: 2",
        "Resources: bash 2",
    ] {
        assert!(stats.contains(part), "{stats}");
    }
    assert!(succeeded(trail.audit("report", &[])).contains("<b>rule-query</b> no"));
    assert_eq!(trail.audit("verify", &[]).code, Some(1));
    assert!(
        trail.0.run(&["backtest", "-f", LOG, "--pack", "starter"]).stderr.contains("Pathwarden's own log")
    );
}

#[test]
fn the_report_escapes_the_name_of_its_log() {
    let trail = kvlar_log();
    trail.0.write("<a b=\"&\">\n", trail.text());
    let page = succeeded(trail.0.run(&["audit", "report", "-f", "<a b=\"&\">\n"]));
    assert!(page.contains(r"<small>&lt;a b=&quot;&amp;&quot;&gt;\n"), "{page}");
}

#[test]
fn a_bad_line_is_named_and_the_rest_is_exported() {
    let trail = kvlar_log();
    let whole = trail.text();
    trail.0.write(LOG, whole.replacen('\n', "\nnonsense\n", 1));
    let ran = trail.audit("export", &[]);
    assert_eq!((ran.code, &ran.stdout), (Some(2), &whole));
    assert!(ran.stderr.contains("audit.jsonl: line 2: this is not an audit record"), "{ran:?}");

    for command in ["export", "report"] {
        assert!(trail.audit(command, &["-o", "./audit.jsonl"]).stderr.contains("is the log itself"));
    }
    assert!(trail.text().contains("nonsense"));
}

#[tokio::test]
async fn an_agents_text_stays_text_in_every_format() {
    let names = ["<script>alert(1)</script>", "=1+1", "a|b=c\nd", "\u{1b}[2J\u{9b}\u{202e}\r\\"];
    let trail = Trail::new();
    let server = trail.serve(json!([taint_policy()]), &[]).await;
    for name in names {
        let named = json!({"agent_id": name, "task_id": name, "step_name": name});
        server.record(with(secret_read(), named.clone())).await;
        server.evaluate(with(send(), named)).await;
    }
    stop(server).await;
    let export = |format| succeeded(trail.audit("export", &["--format", format, "--outcome", "denied"]));
    let (jsonl, cef, csv, page) =
        (export("jsonl"), export("cef"), export("csv"), succeeded(trail.audit("report", &[])));

    assert_eq!(json_lines(&jsonl).iter().map(|line| line["resource"].clone()).collect::<Vec<_>>(), names);
    assert_eq!(cef.lines().count(), 4);
    for (line, value) in
        cef.lines().zip([names[0], r"\=1+1", r"a|b\=c\nd", r"\\u{1b}[2J\\u{9b}\\u{202e}\r\\"])
    {
        assert!(line.contains(&format!(" cs1={value} cs2Label=")), "{line}");
    }
    let rows = table(&csv);
    assert_eq!(rows.iter().map(|row| &row[3]).take(3).collect::<Vec<_>>(), [names[0], "'=1+1", r"a|b=c\nd"]);
    assert!(!rows.iter().flatten().any(|cell| cell.starts_with(['=', '+', '-', '@'])));
    assert!(!page.contains("<script") && page.contains("<code>&lt;script&gt;alert(1)&lt;/script&gt;</code>"));

    trail.policies("new.json", &json!([with(taint_policy(), json!({"severity": "low"}))]));
    let backtest = |flags: &[&str]| {
        succeeded(trail.0.run(&[&["backtest", "-f", LOG, "--policies", "new.json"], flags].concat()))
    };
    let stats = |flags| succeeded(trail.audit("stats", flags));
    for text in [
        trail.text(),
        jsonl,
        cef,
        csv,
        page,
        stats(&[]),
        stats(&["--json"]),
        backtest(&[]),
        backtest(&["--json"]),
    ] {
        assert!(text.contains("[2J") && !text.contains("c\nd"), "{text}");
        assert!(!text.contains(|c: char| c == '\u{202e}' || (c.is_control() && c != '\n')), "{text:?}");
    }
}

#[tokio::test]
async fn a_blocked_step_points_at_its_cause_however_far_back() {
    let trail = Trail::new();
    let server = trail.serve(json!([taint_policy()]), &[]).await;
    for number in 1..=30 {
        server.record(if number == 12 { secret_read() } else { step("step.model", json!({})) }).await;
    }
    server.evaluate(send()).await;
    let other = json!({"task_id": "held"});
    server.hold(with(secret_read(), other.clone())).await;
    server.evaluate(with(send(), other)).await;
    stop(server).await;

    // From a pipe, which the report has to read twice.
    let log = std::fs::File::open(trail.0.path(LOG)).unwrap();
    let page =
        succeeded(Ran::from(trail.0.command(&["audit", "report", "-f", "-"]).stdin(log).output().unwrap()));
    let targets = page.split("href=\"#").skip(1).map(|rest| rest.split('"').next().unwrap());
    let causes: Vec<_> =
        targets.map(|id| page.lines().find(|row| row.contains(&format!("id=\"{id}\""))).unwrap()).collect();
    assert_eq!(causes.len(), 2);
    for (row, number) in causes.iter().zip([">12<", ">held<"]) {
        assert!(
            row.contains(number) && row.contains("read_secret") && row.contains(r#"class="cause""#),
            "{row}"
        );
    }
    assert_eq!(page.matches(r#"class="arrow""#).count(), 2);
    assert!(
        page.contains("⋮ 6 more") && page.contains("⋮ 14 more") && page.contains("<rect class=\"denied\"")
    );
    assert!(!page.contains("src=") && !page.contains("://") && !page.contains("url("));
    assert!(succeeded(trail.audit("report", &["--max-tasks", "1"])).contains("left out: 1."));
}

#[test]
fn the_log_of_format_version_1_is_read_as_it_was_written() {
    let trail = Trail::of_fixture();
    let stats: Value = serde_json::from_str(&succeeded(trail.audit("stats", &["--json"]))).unwrap();
    assert_eq!(stats["outcomes"], json!({"allowed": 4, "warned": 1, "pending_approval": 1, "denied": 1}));
    assert_eq!(trail.verified(&[])["lines"], stats["events"]);
    let (listed, totals) = trail.backtest(&["--policies", "policies.yaml", "--policies", "tools.yaml"]);
    assert_eq!((listed, &totals["unchanged"]), (vec![], &json!(7)));
    assert_eq!(trail.backtest(&["--policies", "policies.yaml"]).1["changed"], 2);
}
