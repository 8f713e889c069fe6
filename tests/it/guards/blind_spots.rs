//! Policies that read what no tool call gets.

use serde_json::json;

use super::{no_shredding, run};
use crate::support::{Scratch, Server, policy};

const NO_COMMAND: &str = "no tool call gets `exec.command`, which is read by the policy \"not\"";

fn scratch() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("p.json", json!([no_shredding("exec.command"), no_shredding("job.queue")]).to_string());
    scratch.write("silent.yaml", "tools: [{id: sh, step_type: step.exec}]");
    scratch.write(
        "full.yaml",
        "tools: [{id: sh, step_type: step.exec, properties: {exec.command: {argument: line}}}]",
    );
    scratch
}

#[test]
fn validate_notes_them_and_does_not_fail() {
    let scratch = scratch();
    for flags in ["", " --inventory silent.yaml"] {
        let ran = run(&scratch, &format!("validate --strict p.json{flags}"));
        assert_eq!((ran.code, ran.stderr.lines().count()), (Some(0), 1), "{ran:?}");
        assert!(ran.stderr.contains(NO_COMMAND) && ran.stderr.contains("--infer-labels"), "{ran:?}");
    }
    for flags in ["--infer-labels", "--inventory full.yaml"] {
        assert_eq!(run(&scratch, &format!("validate p.json {flags}")).stderr, "");
    }
}

#[test]
fn a_listed_tool_that_hides_its_command_is_named_since_no_guess_reaches_it() {
    let ran = run(&scratch(), "validate p.json --infer-labels --inventory silent.yaml");
    assert!(ran.stderr.contains("a step.exec of the tool \"sh\" with no `exec.command`"), "{ran:?}");
}

#[tokio::test]
async fn serve_warns_only_where_an_inventory_shows_that_callers_do_not_label() {
    let harnessed = Server::start(scratch(), &["--policies", "p.json"], &[]).await;
    assert!(!harnessed.stderr().contains(NO_COMMAND));
    let listed = Server::start(scratch(), &["--policies", "p.json", "--inventory", "silent.yaml"], &[]).await;
    assert!(listed.stderr().contains(&format!("unless its caller labels it, {NO_COMMAND}")));
}

#[cfg(unix)]
#[test]
fn the_proxy_warns_of_every_property_and_suggests_a_guess_only_where_one_helps() {
    let scratch = scratch();
    let log = run(&scratch, "proxy --stdio --policy p.json -- cat").stderr;
    let line = |part: &str| log.lines().find(|line| line.contains(part)).unwrap_or_else(|| panic!("{log}"));
    assert!(line(NO_COMMAND).contains("--infer-labels") && !line("`job.queue`").contains("--infer-labels"));

    let log = run(&scratch, "proxy --stdio --policy p.json --infer-labels -- cat").stderr;
    assert!(!log.contains(NO_COMMAND) && log.contains("`job.queue`"), "{log}");
}

#[cfg(unix)]
#[test]
fn the_proxy_warns_of_a_policy_for_a_type_that_no_tool_has() {
    let scratch = scratch();
    let gated = policy("step_requires_gate", json!({"target_step_types": ["step.exec"]}));
    scratch.write("gate.json", json!([gated]).to_string());
    let log = |flags| run(&scratch, &format!("proxy --stdio --policy gate.json{flags} -- cat")).stderr;
    assert!(log("").contains("none can violate the policy \"step_requires_gate\""), "{}", log(""));
    assert!(!log(" --inventory silent.yaml").contains("no tool call"));
}

#[cfg(unix)]
#[test]
fn the_proxy_warns_that_no_guess_finds_personal_data() {
    let scratch = scratch();
    scratch.write("pii.yaml", "tools: [{id: customers, properties: {data.classification: pii}}]");
    let log = |flags| run(&scratch, &format!("proxy --stdio --pack starter{flags} -- cat")).stderr;
    assert!(log("").contains("no tool call gets the class \"pii\""), "{}", log(""));
    assert!(!log(" --inventory pii.yaml").contains("no tool call"));
}
