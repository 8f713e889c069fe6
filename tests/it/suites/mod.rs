//! `pathwarden test`.

mod mistakes;
mod steps;
mod tools;

use serde_json::{Value, json};

use crate::support::{Ran, Scratch, repository, taint_policy};

/// Runs `suite` beside the file `policies.yaml`, from another directory.
fn run(policies: &str, suite: &str, flags: &[&str]) -> Ran {
    let scratch = Scratch::new();
    scratch.write("sub/policies.yaml", policies);
    scratch.write("sub/a.test.yaml", format!("policy: policies.yaml\n{suite}"));
    scratch.run(&[&["test", "-f", "sub/a.test.yaml"], flags].concat())
}

fn taint() -> String {
    json!([taint_policy()]).to_string()
}

fn report(ran: &Ran) -> Value {
    serde_json::from_str(&ran.stdout).unwrap_or_else(|_| panic!("{ran:?}"))
}

const ONE_OF_TWO: &str = r#"tests:
  - id: right
    action: {resource: read}
    expect: allow
  - id: "wrong <&\"\e[2J\uFFFF]]>"
    action: {resource: read}
    expect: deny
"#;

#[test]
fn every_pack_has_a_suite_that_passes_and_triggers_each_of_its_policies() {
    let files = std::fs::read_dir(repository("packs")).unwrap().map(|entry| entry.unwrap().path());
    let names: Vec<_> = files.map(|path| path.to_str().unwrap().to_string()).collect();
    let packs: Vec<_> = names
        .iter()
        .filter_map(|name| name.strip_suffix(".yaml"))
        .filter(|name| !name.ends_with(".test"))
        .collect();
    assert!(!packs.is_empty());
    for pack in &packs {
        let (suite, policies) = (format!("{pack}.test.yaml"), format!("{pack}.yaml"));
        assert!(names.contains(&suite), "{suite} is missing");
        let ran = Scratch::new().run(&["test", "-f", &suite, "--fail-on-untriggered"]);
        assert_eq!(ran.code, Some(0), "{suite}\n{}{}", ran.stdout, ran.stderr);
        let text = std::fs::read_to_string(&suite).unwrap();
        let name = pack.rsplit(['/', '\\']).next().unwrap();
        let names_it =
            |line: &str| (line.starts_with("pack") || line.starts_with("polic")) && line.contains(name);
        assert!(text.lines().any(names_it), "{suite} does not test {policies}");
    }
    for suite in names.iter().filter_map(|name| name.strip_suffix(".test.yaml")) {
        assert!(packs.contains(&suite), "{suite}.test.yaml has no pack");
    }
}

#[test]
fn a_failure_exits_with_1_and_is_shown_with_its_line() {
    let ran = run(&taint(), ONE_OF_TWO, &[]);
    assert_eq!(ran.code, Some(1));
    assert!(ran.stdout.contains("a.test.yaml:6)\n      expected deny, got allow"), "{ran:?}");
    assert!(ran.stdout.ends_with("never triggered: tainted_path_block\n1 passed, 1 failed, 2 in all\n"));
    assert!(!ran.stdout.contains("right") && !ran.stdout.contains('\x1b'));
    assert!(run(&taint(), ONE_OF_TWO, &["--verbose"]).stdout.starts_with("PASS  right\n"));
}

#[test]
fn json_has_the_results_and_the_totals() {
    let report = report(&run(&taint(), ONE_OF_TWO, &["--json"]));
    assert_eq!([&report["total"], &report["passed"], &report["failed"]], [2, 1, 1]);
    assert_eq!(report["results"][0]["passed"], true);
    assert_eq!([&report["results"][1]["expected"], &report["results"][1]["actual"]], ["deny", "allow"]);
    assert_eq!(report["untriggered"], json!(["tainted_path_block"]));
}

#[test]
fn junit_keeps_text_as_text() {
    let out = Scratch::new();
    assert_eq!(run(&taint(), ONE_OF_TWO, &["--junit", &out.path("r.xml")]).code, Some(1));
    let xml = std::fs::read_to_string(out.path("r.xml")).unwrap();
    assert!(xml.contains(r#"<testsuite name="sub/a.test.yaml" tests="2" failures="1""#), "{xml}");
    assert!(xml.contains(r#"name="wrong &lt;&amp;&quot;\u{1b}[2J\u{ffff}]]&gt;""#), "{xml}");
    assert_eq!(xml.matches("<failure message=\"expected deny, got allow").count(), 1);
}

#[test]
fn an_untriggered_policy_fails_only_on_request() {
    let suite = "tests: [{id: a, action: {resource: read}, expect: allow}]";
    assert_eq!(run(&taint(), suite, &[]).code, Some(0));
    assert_eq!(run(&taint(), suite, &["--fail-on-untriggered"]).code, Some(1));
}

#[test]
fn a_flag_replaces_the_suites_policies_and_a_variable_does_not() {
    let scratch = Scratch::new();
    scratch.write("none.yaml", "[]");
    scratch.write("taint.json", taint());
    scratch.write(
        "s.yaml",
        "policies: [none.yaml, taint.json]\npack: starter\ntests: [{id: a, register: {}, expect: warn}]",
    );
    let mut with_variable = scratch.command(&["test", "--file", "s.yaml"]);
    let ran = Ran::from(with_variable.env("PATHWARDEN_POLICIES", "none.yaml").output().unwrap());
    assert_eq!(ran.code, Some(0), "{ran:?}");
    assert!(ran.stdout.contains("never triggered: tainted_path_block"));
    assert_eq!(scratch.run(&["test", "-f", "s.yaml", "--policy", "none.yaml"]).code, Some(1));
}
