//! Where settings come from, and what a bad one does.

use super::platform::{Platform, SECRET};
use super::*;
use crate::support::{Ran, Scratch};

const SERVE: [&str; 3] = ["serve", "--port", "0"];

#[tokio::test]
async fn a_flag_goes_before_the_environment_and_that_before_dotenv() {
    for (flags, variable, wanted) in [
        (&["--instance-id", "flag"][..], "variable", "flag-"),
        (&[], "variable", "variable-"),
        (&[], "", "file-"),
    ] {
        let scratch = Scratch::new();
        scratch.write(".env", "KV_INSTANCE_ID=file\nKV_POLICY_TTL_SECONDS=\n");
        let server =
            Server::start(scratch, flags, &[("KV_INSTANCE_ID", variable), ("KV_AGENT_KEY", "")]).await;
        let status = health(&server).await;
        assert!(status["instance_id"].as_str().unwrap().starts_with(wanted), "{status}");
        assert_eq!(status["source"], "pack");
    }
}

#[tokio::test]
async fn a_dotenv_that_windows_saved_gives_each_value_exactly() {
    let platform = Platform::serving(&markers(&["one"])).await;
    let key = r#"a$b "c" \d'#e"#;
    let text = format!(
        "\u{feff}KV_API_URL={}\r\nKV_API_KEY={key}\r\nKV_AGENT_KEY='desk' # ours\r\nKV_POLICY_HMAC_SECRET={SECRET}\r\n",
        platform.url
    );
    let scratch = Scratch::new();
    scratch.write(".env", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let server = Server::start(scratch, &[], &[]).await;
    assert_eq!(in_force(&server).await, ["one"]);
    assert_eq!(platform.asked()[0].headers["authorization"], format!("Bearer {key}"));
    assert!(uuid::Uuid::parse_str(&platform.asked()[0].query["instance"]).is_ok());
}

#[test]
fn only_the_working_directorys_dotenv_counts() {
    let scratch = Scratch::new();
    scratch.write(".env", "KV_API_KEY: hunter2");
    let ran = scratch.run(&["rules"]);
    assert!(
        ran.code == Some(2) && ran.stderr.contains(".env:1:1: KV_API_KEY") && !ran.stderr.contains("hunter2")
    );
    scratch.write("below/.env/pyvenv.cfg", "");
    assert!(
        scratch.command(&["rules"]).current_dir(scratch.path("below")).output().unwrap().status.success()
    );
}

#[test]
fn a_bad_value_stops_the_start_and_names_the_setting() {
    let scratch = Scratch::new();
    for (variable, value) in [
        ("KV_POLICY_FAIL_MODE", "close"),
        ("KV_POLICY_TTL_SECONDS", "5m"),
        ("KV_HTTP_TIMEOUT_SECONDS", "0"),
        ("KV_TASK_MAX_AGE_SECONDS", "-1"),
        ("KV_POLICY_CACHE_MAX_AGE_SECONDS", "inf"),
        ("KV_SWEEP_ENABLED", "perhaps"),
        ("KV_SWEEP_INTERVAL_SECONDS", "0"),
        ("KV_INSTANCE_ID", "a\nb"),
        ("KV_API_URL", "platform.invalid:8000"),
        ("KV_API_URL", "https://user:hunter2@platform.invalid"),
        ("KV_API_KEY", "hunter2\u{e9}"),
        ("KV_AGENT_KEY", "hunter2=="),
        ("PATHWARDEN_GRPC_PORT", "70000"),
    ] {
        let ran = Ran::from(scratch.command(&SERVE).env(variable, value).output().unwrap());
        assert!(
            ran.code == Some(2) && ran.stderr.contains(variable) && !ran.stderr.contains("hunter2"),
            "{ran:?}"
        );
    }
}

#[test]
fn a_policy_file_that_does_not_load_stops_the_start() {
    let scratch = Scratch::new();
    scratch.write("broken.yaml", "- name: x\n");
    for file in ["broken.yaml", "missing.yaml"] {
        let ran = scratch.run(&[&SERVE[..], &["--grpc-port", "0", "--policies", file]].concat());
        assert!(ran.code == Some(2) && ran.stderr.contains(file), "{ran:?}");
    }
}

/// The flags and variables in a text.
fn settings_in(text: &str) -> std::collections::BTreeSet<&str> {
    let setting = regex::Regex::new(r"--[a-z][a-z0-9-]*|\b(KV|PATHWARDEN)_[A-Z0-9_]+").unwrap();
    setting
        .find_iter(text)
        .map(|found| found.as_str())
        .filter(|&name| name != "--help" && name != "--version")
        .collect()
}

#[test]
fn help_shows_no_variables_value() {
    let scratch = Scratch::new();
    let help = scratch.run(&["serve", "--help"]).stdout;
    let variables =
        settings_in(&help).into_iter().filter(|name| !name.starts_with('-')).map(|name| (name, "hunter2"));
    let ran = Ran::from(scratch.command(&["serve", "--help"]).envs(variables).output().unwrap());
    assert!(ran.stdout.contains("KV_API_KEY") && !ran.stdout.contains("hunter2"));
}

#[test]
fn every_setting_of_serve_is_in_the_manual() {
    let help = Scratch::new().run(&["serve", "--help"]).stdout;
    let manual = std::fs::read_to_string(crate::support::repository("docs/settings.md")).unwrap();
    let rows: String = manual.split_inclusive('\n').filter(|line| line.starts_with('|')).collect();
    let (offered, listed) = (settings_in(&help), settings_in(&rows));
    assert!(offered.contains("--agent-key") && offered.contains("KV_AGENT_KEY"));
    let missing: Vec<_> = offered.difference(&listed).collect();
    assert!(missing.is_empty(), "docs/settings.md needs a row for {missing:?}");
}
