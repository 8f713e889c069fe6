//! Suites that cannot be run.

use super::{run, taint};
use crate::support::Scratch;

#[test]
fn a_mistake_in_a_suite_is_an_error_with_its_line() {
    let cases = [
        ("action: {resource: a}\n    expcet: deny", "5:5: unknown key `expcet` (did you mean `expect`?)"),
        ("action: {resource: a, params: {}}\n    expect: deny", "4:27: unknown action field `params`"),
        ("action: {resource: a}\n    expect: denied", "5:13: unknown outcome `denied`"),
        ("action: {resource: a}", "3:5: the case expects nothing"),
        ("steps: []", "3:5: the case expects nothing"),
        ("action: {resource: a}\n    expect: deny\n    rule:", "6:5: `rule` has no value"),
        ("expect: deny", "3:5: there is nothing to do here"),
        ("steps: [{action: {resource: a}}]\n    expect: deny", "5:5: unknown key beside `steps`: `expect`"),
        ("evaluate: {step_name: a, propertys: {}}\n    expect: deny", "4:30: unknown step field `propertys`"),
        ("evaluate: {step_type: step.nope}\n    expect: deny", "4:27: step_type: unknown step type"),
        ("context: {enviroment: a}\n    steps: []", "4:15: unknown context field `enviroment`"),
        ("steps: [{advance: 5}]", "4:23: `advance` must be a length of time"),
        ("steps: [{advance: 5s, expect: allow}]", "4:14: `advance` has no result to expect"),
        ("steps: [{release: nope}]", "4:23: unknown action_id `nope`"),
        ("steps: [{register: {}, advance: 1s}]", "4:28: `register` and `advance` must be separate steps"),
        ("steps: [{register: {}, repeat: 0, expect: deny}]", "4:36: `repeat` must be a number from 1"),
    ];
    for (case, wanted) in cases {
        let ran = run(&taint(), &format!("tests:\n  - id: a\n    {case}\n"), &[]);
        assert_eq!((ran.code, ran.stdout.as_str()), (Some(2), ""), "{case}");
        assert!(ran.stderr.contains(&format!("a.test.yaml:{wanted}")), "{case}: {}", ran.stderr);
    }
}

#[test]
fn a_suite_needs_a_case_and_policies_that_load() {
    let case = "tests: [{id: a, action: {resource: a}, expect: allow}]";
    let scratch = Scratch::new();
    scratch.write("s.yaml", case);
    let runs = [
        (run(&taint(), "tests: []", &[]), "the suite has no case"),
        (run(&taint(), "", &[]), "the suite has no case"),
        (run(&taint(), "test: []", &[]), "2:1: unknown key `test`"),
        (run(&taint(), &format!("pack: startr\n{case}"), &[]), "2:7: unknown pack `startr`"),
        (run("[{name: a}]", case, &[]), "policies.yaml:1:"),
        (scratch.run(&["test", "-f", "s.yaml"]), "s.yaml names no policies"),
        (scratch.run(&["test", "-f", "absent.yaml"]), "absent.yaml cannot be read"),
    ];
    for (ran, wanted) in runs {
        assert!(ran.code == Some(2) && ran.stderr.contains(wanted), "{wanted}: {ran:?}");
    }
}
