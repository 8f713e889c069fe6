//! The line of the file that commands show under an error or a warning.

use serde_json::json;

use crate::support::{Scratch, Server, json_lines, policy};

const MISSPELT: &str = "- name: p\n  scope: step_execution\n  rule_type: curent_is # note\n";
const MARKED: &str = "\n3 |   rule_type: curent_is # note\n  |              ^^^^^^^^^\n";

/// The two lines under the first that `validate` prints.
fn snippet(name: &str, content: impl AsRef<[u8]>) -> [String; 2] {
    let scratch = Scratch::new();
    scratch.write(name, content);
    let ran = scratch.run(&["validate", name]);
    [1, 2].map(|line| ran.stdout.lines().nth(line).unwrap_or_else(|| panic!("{ran:?}")).into())
}

#[test]
fn each_command_marks_the_place() {
    let scratch = Scratch::new();
    scratch.write("p.yaml", MISSPELT);
    scratch.write("p.test.yaml", "policy: p.yaml\ntests:\n  - id: a\n    expext: allow\n");
    scratch.write("tools.yaml", "agents: []\ntools: 7\n");
    scratch.write(
        "warns.yaml",
        "- name: p\n  scope: step_execution\n  rule_type: field_not_empty\n  params: {field: reason}\n",
    );
    for (command, wanted) in [
        ("validate p.yaml", MARKED),
        ("inspect p.yaml", MARKED),
        ("serve --policies p.yaml --port 0 --grpc-port 0", MARKED),
        ("test -f p.test.yaml", "\n4 |     expext: allow\n  |     ^^^^^^\n"),
        ("inventory validate tools.yaml", "\n2 | tools: 7\n  |        ^\n"),
        ("validate warns.yaml", "\n4 |   params: {field: reason}\n  |                   ^^^^^^\n"),
    ] {
        let ran = scratch.run(&command.split(' ').collect::<Vec<_>>());
        assert!(ran.stdout.contains(wanted) || ran.stderr.contains(wanted), "{command}: {ran:?}");
    }
    let report = scratch.run(&["validate", "p.yaml", "--json"]).stdout;
    assert!(json_lines(&report)[0]["errors"][0]["column"] == 14 && !report.contains("note"), "{report}");
}

#[test]
fn the_mark_is_in_the_same_place_however_the_file_was_saved() {
    let windows = format!("\u{feff}{}", MISSPELT.replace('\n', "\r\n"));
    let wide = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [windows.into_bytes(), wide] {
        assert_eq!(snippet("p.yaml", bytes).join("\n"), MARKED.trim_matches('\n'));
    }
}

#[test]
fn the_mark_allows_for_tabs_wide_characters_and_escapes() {
    assert_eq!(
        snippet("p.json", "[\n\t{\"name\":\t\"名前\u{202e}\" oops \u{1b}[2J}]"),
        [r#"2 |     {"name":    "名前\u{202e}" oops \u{1b}[2J}]"#, "  |                                ^^^^"]
    );
    assert_eq!(
        snippet("p.yaml", "- {name: 名前é, scope: never}"),
        ["1 | - {name: 名前é, scope: never}", "  |                        ^^^^^"]
    );
}

#[test]
fn a_long_line_is_cut_to_a_window() {
    let mut policies = vec![policy("current_is", json!({"step_type": "step.exec"})); 200];
    policies[100]["rule_type"] = "curent_is".into();
    let [line, mark] = snippet("p.json", json!(policies).to_string());
    assert!(line.starts_with("1 | ...") && line.ends_with("...") && line.len() == 130, "{line}");
    assert_eq!(line.find("\"curent_is"), mark.find('^'));
}

#[test]
fn secrets_are_not_quoted() {
    let scratch = Scratch::new();
    scratch.write("auth.yaml", "callers:\n  - {name: a, token: hunter2, rolle: admin}\n");
    scratch.write("auth.json", r#" {"callers": [{"token": "hunter2",}]}"#);
    scratch.write("keys.env", "# keys\na=1\nkey=hunter2: [\n");
    scratch.write("config.yaml", "policies: {provider: htp, url: 'https://ann:hunter2@policies.example/'}\n");
    scratch.write("header.yaml", "policies:\n  provider: htp\n  headers: {Authorization: Bearer hunter2}\n");
    scratch.write("hook.yaml", "policies: {provider: htp, url: 'https://hooks.example/T1/hunter2'}\n");
    scratch.write("cloud.yaml", "policies: []\naws_secret_access_key: hunter2\n");
    scratch.write("client.json", "{\"mcpServers\": {\"a\": {\n\"args\": [\"-p\" \"hunter2\"]}}}");
    for command in [
        "validate header.yaml hook.yaml cloud.yaml client.json",
        "serve --auth auth.yaml --port 0 --grpc-port 0",
        "validate auth.yaml auth.json",
        "validate keys.env",
        "validate config.yaml",
    ] {
        let ran = scratch.run(&command.split(' ').collect::<Vec<_>>());
        assert!(ran.code != Some(0) && !format!("{ran:?}").contains("hunter2"), "{command}: {ran:?}");
    }
}

#[tokio::test]
async fn a_running_service_quotes_no_line() {
    let scratch = Scratch::new();
    scratch.write("p.yaml", "[]");
    let server = Server::start(scratch, &["--policies", "p.yaml"], &[]).await;
    server.scratch.write("p.yaml", MISSPELT);
    let has_failed = async || server.stderr().contains("p.yaml:3:14").then_some(());
    crate::support::eventually("the reload fails", has_failed).await;
    let status = server
        .admin()
        .await
        .get_policy_status(crate::support::grpc::pb::GetPolicyStatusRequest::default())
        .await;
    let told = format!("{:?}", status.unwrap().into_inner());
    assert!(told.contains("p.yaml:3:14") && !told.contains("# note") && !server.stderr().contains("# note"));
}
