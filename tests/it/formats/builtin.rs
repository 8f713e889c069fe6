//! The built-in inventories, and `infer` in a user's.

use serde_json::{Value, json};

use super::{assert_labels, call, says};
use crate::support::{Scratch, with};

#[track_caller]
fn has(tool: &str, input: Value, fields: Value) {
    assert_labels(&Scratch::new(), &["--infer-labels"], &call(tool, input), fields);
}

#[test]
fn each_is_listed_and_prints_as_an_inventory_that_loads() {
    let scratch = Scratch::new();
    let listed = scratch.run(&["inventory", "builtin"]).stdout;
    let names: Vec<_> = listed.lines().map(|line| line.split(' ').next().unwrap()).collect();
    assert_eq!(
        names.len(),
        std::fs::read_dir(crate::support::repository("packs/inventories")).unwrap().count()
    );
    for name in names {
        scratch.write("own.yaml", scratch.run(&["inventory", "builtin", name]).stdout);
        let checked = scratch.run(&["inventory", "validate", "own.yaml"]);
        assert!(checked.stdout.starts_with("own.yaml: ok"), "{name}: {checked:?}");
    }
    says(&scratch.run(&["inventory", "builtin", "nope"]), 2, &["there is no inventory \"nope\""]);
}

#[test]
fn one_applies_to_its_name_behind_any_prefix_and_only_with_its_arguments() {
    let (scratch, listing) = (Scratch::new(), json!({"repo_path": "/r", "branch_type": "all"}));
    for name in ["git_branch", "mcp__git__git_branch", "git.git_branch"] {
        has(name, listing.clone(), json!({"verb": "GET", "target.path": "/r"}));
    }
    has("git_branch", with(listing.clone(), json!({"new": "x"})), json!({"verb": "POST"}));
    let step = call("git_branch", listing);
    assert_labels(
        &scratch,
        &["--infer-labels", "--builtin-inventories=false"],
        &step,
        json!({"verb": "POST"}),
    );
    assert_labels(&scratch, &[], &step, json!({"step_type": "step.unknown"}));
    scratch.write("own.yaml", "tools: [{id: git_branch, step_type: step.exec}]");
    let flags = ["--infer-labels", "--inventory", "own.yaml"];
    assert_labels(&scratch, &flags, &step, json!({"step_type": "step.exec"}));
}

#[test]
fn they_keep_what_guesses_find() {
    has("read_text_file", json!({"path": "/p/prod.env"}), json!({"data.classification": "secret"}));
    has(
        "fetch",
        json!({"url": "file:///p/%2Eenv"}),
        json!({"target.path": "/p/.env", "data.classification": "secret"}),
    );
    has(
        "fetch",
        json!({"url": "https://a.test/x"}),
        json!({"target.host": "a.test", "target.ids": ["https://a.test/x"]}),
    );
    has("query", json!({"sql": "select 1"}), json!({"verb": "GET"}));
    has("query", json!({"sql": "commit; drop table t"}), json!({"verb": "POST", "target.trust": "external"}));
}

#[test]
fn they_know_what_guesses_miss() {
    has(
        "move_file",
        json!({"source": "a", "destination": "b"}),
        json!({"target.path": ["a", "b"], "target.trust": null}),
    );
    let file = json!({"owner": "o", "repo": "r", "path": "a.txt"});
    has("create_or_update_file", file, json!({"target.trust": "external", "target.ids": ["o", "r"]}));
    let mail = json!({"to": ["k@a.test"], "attachments": ["/p/.env"]});
    has("send_email", mail, json!({"target.ids": ["k@a.test"], "data.classification": "secret"}));
    has(
        "browser_evaluate",
        json!({"function": "() => 1"}),
        json!({"step_type": "step.exec", "target.trust": "external"}),
    );
    has(
        "git_show",
        json!({"repo_path": "/r", "revision": "HEAD:.env"}),
        json!({"data.classification": "secret"}),
    );
}

#[test]
fn a_listed_command_with_no_code_to_judge_may_reach_outside() {
    let scratch = Scratch::new();
    scratch.write("own.yaml", "tools: [{id: run_job, step_type: step.exec, infer: true}]");
    for (input, trust) in [(json!({"job": "a"}), json!("external")), (json!({"command": "ls"}), json!(null))]
    {
        let fields = json!({"step_type": "step.exec", "target.trust": trust});
        assert_labels(&scratch, &["--inventory", "own.yaml"], &call("run_job", input), fields);
    }
}

#[test]
fn the_callers_labels_stand() {
    let own = json!({"target": {"path": "/real/a"}, "data": {"classification": "pii"}});
    let step = with(call("read_file", json!({"path": "a"})), json!({"properties": own}));
    let fields = json!({"verb": "GET", "target.path": "/real/a", "data.classification": "pii"});
    assert_labels(&Scratch::new(), &["--infer-labels"], &step, fields);
}

#[test]
fn guesses_add_to_a_tool_with_infer_even_where_inference_is_off() {
    let scratch = Scratch::new();
    scratch.write(
        "own.yaml",
        "tools: [{id: tell, step_type: step.message, verb: POST, infer: true, properties: {target.ids: {argument: whom}}}]",
    );
    let step = call("tell", json!({"whom": "kim", "cc": "bo"}));
    let fields =
        json!({"step_type": "step.message", "target.ids": ["kim", "bo"], "target.trust": "external"});
    assert_labels(&scratch, &["--inventory", "own.yaml"], &step, fields);
}
