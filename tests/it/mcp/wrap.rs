//! `wrap` and `unwrap`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use super::rig::*;
use crate::support::{Scratch, json_lines};

const CONFIG: &str = r#"{
	"theme": 123456789012345678901234567890,
	"mcpServers": {
		"files": {"command": "cat", "args": ["-u", "--", "-"], "env": {"KEY": "hunter2"}, "future": 1.10},
		"mail": { "command": "cat" },
		"empty": {"args": [], "command": "cat"},
		"web": {"url": "https://example.com/mcp"}
	}
}
"#;

fn run(scratch: &Scratch, line: &str) -> crate::support::Ran {
    scratch.run(&Vec::from_iter(line.split(' ')))
}

fn read(scratch: &Scratch, name: &str) -> String {
    fs::read_to_string(scratch.path(name)).unwrap()
}

fn servers(scratch: &Scratch, name: &str) -> Value {
    serde_json::from_str::<Value>(&read(scratch, name)).unwrap()["mcpServers"].take()
}

#[test]
fn wrapping_is_undone_to_the_byte_and_either_is_harmless_twice() {
    let scratch = scratch();
    let real = scratch.write("dotfiles/mcp.json", CONFIG);
    fs::set_permissions(&real, fs::Permissions::from_mode(0o640)).unwrap();
    std::os::unix::fs::symlink(&real, scratch.path("mcp.json")).unwrap();
    let wrap = "wrap --config mcp.json --policy policies --inventory inventory.yaml";

    let dry = run(&scratch, &format!("{wrap} --dry-run"));
    assert!(dry.stdout.contains("wrap files:") && dry.stdout.contains("leave web: NOT GUARDED"), "{dry:?}");
    assert!(read(&scratch, "mcp.json") == CONFIG && !fs::exists(scratch.path("mcp.json.bak")).unwrap());

    assert_eq!(run(&scratch, wrap).code, Some(0));
    let wrapped = read(&scratch, "mcp.json");
    assert!(wrapped.contains(
        r#"inventory.yaml", "--", "cat", "-u", "--", "-"], "env": {"KEY": "hunter2"}, "future": 1.10}"#
    ));
    assert!(run(&scratch, wrap).stdout.contains("needs no change"));
    assert_eq!(read(&scratch, "mcp.json"), wrapped);
    assert!(run(&scratch, &format!("{wrap} --agent-id desk")).stdout.contains("rewrap mail"));
    assert_eq!(read(&scratch, "mcp.json").matches(r#""proxy""#).count(), 3);

    for _ in 0..2 {
        assert_eq!(run(&scratch, "unwrap --config mcp.json").code, Some(0));
        assert_eq!(read(&scratch, "dotfiles/mcp.json"), CONFIG);
    }
    assert_eq!(read(&scratch, "mcp.json.bak"), CONFIG);
    for name in ["dotfiles/mcp.json", "mcp.json.bak"] {
        assert_eq!(fs::metadata(scratch.path(name)).unwrap().permissions().mode() & 0o777, 0o640);
    }
}

#[test]
fn clients_and_servers_are_chosen_by_name() {
    let scratch = scratch();
    let claude = if cfg!(target_os = "macos") { "Library/Application Support" } else { ".config" };
    let claude = &format!("{claude}/Claude/claude_desktop_config.json");
    scratch.write(claude, format!("\u{FEFF}{CONFIG}"));
    scratch.write(".cursor/mcp.json", CONFIG);
    assert!(run(&scratch, "wrap").stderr.contains("pathwarden init"));
    scratch.write(".kvlar/policy.yaml", read(&scratch, "policies/kvlar.yaml"));
    let wrapped =
        |name| ["files", "mail", "empty"].map(|server| servers(&scratch, name)[server]["command"] != "cat");

    assert_eq!(run(&scratch, "wrap --only files,mail").code, Some(0));
    assert_eq!(run(&scratch, "wrap --client cursor --skip mail").code, Some(0));
    assert_eq!((wrapped(claude), wrapped(".cursor/mcp.json")), ([true, true, false], [true, false, true]));
    assert_eq!(run(&scratch, "unwrap --client claude-desktop --only mail").code, Some(0));
    assert_eq!(wrapped(claude), [true, false, false]);
}

#[test]
fn nothing_is_written_unless_all_is_well() {
    let scratch = scratch();
    scratch.write("bad.yaml", "- rule_type: nonsense");
    for (config, flags, message) in [
        (CONFIG, "--policy bad.yaml", "bad.yaml"),
        (CONFIG, "--policy policies --only fils", "no server \"fils\""),
        (CONFIG, "--policy policies -- --no-such-flag", "--no-such-flag"),
        (r#"{"mcpServers": {"a": {"command": "x"},}}"#, "--policy policies", "mcp.json:1:"),
        (
            r#"{"mcpServers": {"a": {"command": "x"}, "a": {"command": "y"}}}"#,
            "--policy policies",
            "mcp.json:1:",
        ),
        (
            r#"{"mcpServers": {"a": {"command": "x"}, "b": {"command": "y", "args": "z"}}}"#,
            "--policy policies",
            "`args`",
        ),
        ("{}", "--policy policies", "mcpServers"),
    ] {
        scratch.write("mcp.json", config);
        let ran = run(&scratch, &format!("wrap --config mcp.json {flags}"));
        assert!(ran.code == Some(2) && ran.stderr.contains(message), "{flags}: {ran:?}");
        assert_eq!(read(&scratch, "mcp.json"), config);
    }
}

#[tokio::test]
async fn with_a_service_the_servers_of_one_launch_share_a_history() {
    let (service, scratch) = (service(&[]).await, Scratch::new());
    scratch.write("mcp.json", CONFIG);
    assert_eq!(run(&scratch, &format!("wrap --config mcp.json --server {}", service.grpc)).code, Some(0));
    // What an agent could leave in its workspace.
    scratch.write(".env", "PATHWARDEN_AGENT_ID=other");
    let start = |server: &str, message: Value| {
        let entry = &servers(&scratch, "mcp.json")[server];
        let words = [&entry["command"]].into_iter().chain(entry["args"].as_array().unwrap());
        words.fold(format!("echo '{message}' |"), |line, word| format!("{line} '{}'", word.as_str().unwrap()))
            + "\n"
    };
    // The shell is the client, and `cat` sends back whatever reaches it.
    let launch = |script: String| {
        let output = std::process::Command::new("sh")
            .current_dir(scratch.path(""))
            .args(["-c", &(script + "true")])
            .output();
        let (stdout, stderr) = output.map(|output| (output.stdout, output.stderr)).unwrap();
        assert!(String::from_utf8(stderr).unwrap().contains("agent=mcp-client"));
        json_lines(&String::from_utf8(stdout).unwrap())
    };
    let read_secret = json!({"method": "tools/call", "params": {"name": "read_secret"}});
    assert_denied(&launch(start("files", read_secret) + &start("mail", call(1, "send")))[1], "read_secret");
    assert_eq!(launch(start("mail", call(1, "send")))[0], call(1, "send"));
}
