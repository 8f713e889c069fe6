//! Names that are almost right fail `validate --strict`, and names that are right do not.

use serde_json::json;

use super::{no_shredding, run};
use crate::support::{Scratch, Server, policy, repository};

fn inventory(properties: &str) -> String {
    format!(
        "tools:\n  - id: notify\n    arguments: {{whom: string, channel: string}}\n    properties: {properties}\n"
    )
}

fn kvlar(fields: &[&str]) -> String {
    let rule = |(id, field)| {
        let conditions = [json!({"field": field, "operator": "exists"})];
        json!({"id": id, "match_on": {"resources": ["notify"], "conditions": conditions}, "effect": {"type": "deny"}})
    };
    json!({"name": "k", "rules": Vec::from_iter(fields.iter().enumerate().map(rule))}).to_string()
}

#[track_caller]
fn assert_means(scratch: &Scratch, files: &str, meant: &str) {
    let ran = run(scratch, &format!("validate --strict {files}"));
    assert!(ran.code == Some(1) && ran.stdout.contains(&format!("did you mean `{meant}`?")), "{ran:?}");
    assert_eq!(ran.stdout.matches("warning: ").count(), 1, "{ran:?}");
    assert_eq!(run(scratch, &format!("validate {files}")).code, Some(0));
}

#[track_caller]
fn assert_right(scratch: &Scratch, files: &str) {
    let ran = run(scratch, &format!("validate --strict {files}"));
    assert_eq!(ran.code, Some(0), "{ran:?}");
}

#[test]
fn an_inventorys_misspelt_property_is_marked_where_it_stands() {
    let scratch = Scratch::new();
    for properties in ["{target.id: {argument: whom}}", "{target: {id: x}}", "{properties.target.ids: x}"] {
        scratch.write("i.yaml", inventory(properties));
        assert_means(&scratch, "i.yaml", "target.ids");
        assert_means(&scratch, "--inventory i.yaml", "target.ids");
        assert!(run(&scratch, "inventory validate i.yaml").stdout.contains("warning: i.yaml:4:"));
    }
}

#[test]
fn a_name_of_ones_own_is_right() {
    let scratch = Scratch::new();
    scratch.write(
        "i.yaml",
        inventory("{target.port: 25, target.cost: 1, data.class: x, data_classification: x}"),
    );
    assert_right(&scratch, "i.yaml");

    scratch.write("i.yaml", inventory("{target.id: {argument: whom}}"));
    scratch.write("p.json", json!([no_shredding("target.id")]).to_string());
    assert_right(&scratch, "--inventory i.yaml p.json");
    assert_right(&scratch, "p.json i.yaml");
}

#[test]
fn a_path_policys_fields_and_filters_are_checked() {
    let scratch = Scratch::new();
    let filtered = json!({"step_type": "step.resource", "property_filter": {"data.clasification": "secret"}});
    let current = json!({"name": "c", "enforcement_point": "step_execution", "rule_type": "field_not_empty",
        "params": {"field": "properties.target.hosts"}});
    for (policy, meant) in [
        (no_shredding("exec.comand"), "exec.command"),
        (no_shredding("inputs.whom"), "input.whom"),
        (
            policy("not", json!({"condition": {"rule_type": "history_contains", "params": filtered}})),
            "data.classification",
        ),
        (current, "target.host"),
    ] {
        scratch.write("p.json", json!([policy]).to_string());
        assert_means(&scratch, "p.json", meant);
    }
    scratch.write("i.yaml", inventory("{}"));
    scratch.write("p.json", json!([no_shredding("input.chanel")]).to_string());
    assert_right(&scratch, "p.json");
    assert_means(&scratch, "--inventory i.yaml p.json", "input.channel");
}

#[test]
fn kvlars_fields_are_held_to_the_inventory_or_to_the_other_rules() {
    let scratch = Scratch::new();
    scratch.write("i.yaml", inventory("{}"));
    for field in ["channels", "parameters.channel"] {
        scratch.write("k.json", kvlar(&[field]));
        assert_right(&scratch, "k.json");
        assert_means(&scratch, "--inventory i.yaml k.json", "channel");
    }
    scratch.write("k.json", kvlar(&["channel", "chanel", "channel"]));
    assert_means(&scratch, "k.json", "channel");
    scratch.write("k.json", kvlar(&["content", "content", "context", "contents", "path", "path", "patch"]));
    assert_right(&scratch, "k.json");
}

#[test]
fn the_examples_have_no_near_miss() {
    let scratch = Scratch::new();
    let example = |path: &str| repository("examples").join(path).to_str().unwrap().to_string();
    for inventory in ["mcp/inventory.yaml", "tools/inventory.yaml"].map(example) {
        let ran =
            scratch.run(&["validate", "--strict", "--inventory", &inventory, &example("mcp/policies.yaml")]);
        assert_eq!(ran.code, Some(0), "{ran:?}");
    }
}

#[tokio::test]
async fn serve_logs_a_near_miss() {
    let server = Server::with_policies(json!([no_shredding("exec.comand")]), &[]).await;
    assert_eq!(server.stderr().matches("did you mean `exec.command`?").count(), 1);
}
