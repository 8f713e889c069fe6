//! The settings that Kyvvu's current releases add.

use super::*;
use crate::support::{Ran, Scratch};

/// With nothing on its standard input, a proxy that has started stops at once.
#[cfg(unix)]
fn run_proxy(scratch: &Scratch, env: &[(&str, &str)]) -> Ran {
    scratch.command(&["proxy", "--", "cat"]).envs(env.iter().copied()).output().unwrap().into()
}

#[tokio::test]
async fn policy_files_add_to_the_other_sources_and_displace_the_default_pack() {
    for (flags, wanted) in [
        (&[][..], &["one", "two"][..]),
        (&["--policies", "three.json"], &["three", "one", "two"]),
        (&["--policy-file", "three.json,one.json"], &["three", "one"]),
    ] {
        let scratch = Scratch::new();
        for name in ["one", "two", "three"] {
            scratch.write(&format!("{name}.json"), markers(&[name]));
        }
        let server = Server::start(scratch, flags, &[("KV_POLICY_FILE", "one.json, two.json,")]).await;
        assert_eq!(in_force(&server).await, wanted);
        assert_eq!(health(&server).await["policy_count"], wanted.len());
    }
}

#[test]
fn the_commands_that_take_policies_take_policy_files() {
    let scratch = Scratch::new();
    scratch.write("one.json", markers(&["one"]));
    assert_eq!(scratch.run(&["validate", "--policy-file", "one.json"]).stdout, "one.json: ok, 1 policy\n");
    scratch.write(".env", "KV_POLICY_FILE=missing.yaml");
    for (command, code) in [("validate", 1), ("inspect", 2), ("proxy -- server", 2)] {
        let ran = scratch.run(&Vec::from_iter(command.split(' ')));
        assert!(
            ran.code == Some(code) && format!("{}{}", ran.stdout, ran.stderr).contains("missing.yaml"),
            "{ran:?}"
        );
    }
}

#[tokio::test]
async fn the_environment_has_two_names_and_the_new_one_wins() {
    let is_staging = policy("expression", json!({"expression": "context.environment == 'staging'"}));
    for (flags, new, old) in
        [(&[][..], "", "staging"), (&[], "staging", "other"), (&["--environment", "staging"], "a", "b")]
    {
        let scratch = Scratch::new();
        scratch.write("policies.json", json!([is_staging]).to_string());
        let env = [("KV_POLICY_FILE", "policies.json"), ("KV_ENVIRONMENT", new), ("KV_ENV", old)];
        let server = Server::start(scratch, flags, &env).await;
        assert_eq!(server.evaluate(step("step.exec", json!({}))).await["action"], "allow");
    }
}

#[test]
fn kyvvus_other_flags_are_refused_with_their_cures() {
    let scratch = Scratch::new();
    for (command, cure) in [
        ("serve --port 0 --grpc-port 0 --baseline", "`eu-ai-act-minimal` with --policies"),
        ("serve --port 0 --grpc-port 0 --allow-ungoverned", "--fail-mode open"),
        ("proxy --baseline -- server", "`owasp-agentic-default`"),
    ] {
        let ran = scratch.run(&Vec::from_iter(command.split(' ')));
        assert!(ran.code == Some(2) && ran.stderr.contains(cure), "{ran:?}");
    }
    let help = scratch.run(&["serve", "--help"]).stdout;
    assert!(help.contains("--policy-file") && !help.contains("baseline") && !help.contains("ungoverned"));
}

#[cfg(unix)]
#[tokio::test]
async fn an_unknown_variable_is_named_with_the_nearest_setting_and_without_its_value() {
    let scratch = Scratch::new();
    scratch.write(".env", "KV_POLICY_FILES=hunter2");
    let env =
        [("KV_APIKEY", "hunter2"), ("KV_ENV", "dev"), ("KV_DECLARED_TOOLS", "a"), ("KV_REPORT_QUEUE", "1")];
    let of_proxy = run_proxy(&scratch, &env).stderr;
    let server = Server::start(scratch, &[], &env).await;
    until_logged(&server, "built-in pack").await;
    for log in [of_proxy, server.stderr()] {
        for (name, nearest) in [("KV_POLICY_FILES", "KV_POLICY_FILE"), ("KV_APIKEY", "KV_API_KEY")] {
            assert!(log.lines().any(|line| line.contains(name) && line.ends_with(nearest)), "{log}");
        }
        assert!(log.matches("is not a setting").count() == 2 && !log.contains("hunter2"), "{log}");
    }
}
