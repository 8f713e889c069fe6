//! `wrap` leads to a guard, or says what it leaves out. The server is `cat`, which runs nothing.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use serde_json::{Value, json};

use super::{no_shredding, run};
use crate::support::Scratch;

fn client() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("mcp.json", r#"{"mcpServers": {"box": {"command": "cat"}}}"#);
    scratch
}

/// Starts the wrapped server as its client would, and returns the first line after a call.
fn answer(scratch: &Scratch, tool: &str, arguments: Value) -> String {
    let config: Value = serde_json::from_slice(&std::fs::read(scratch.path("mcp.json")).unwrap()).unwrap();
    let flags = config["mcpServers"]["box"]["args"].as_array().unwrap().iter().filter_map(Value::as_str);
    let mut command = scratch.command(&Vec::from_iter(flags));
    let mut proxy =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let params = json!({"name": tool, "arguments": arguments});
    let call = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params});
    writeln!(proxy.stdin.as_mut().unwrap(), "{call}").unwrap();
    let mut line = String::new();
    BufReader::new(proxy.stdout.take().unwrap()).read_line(&mut line).unwrap();
    proxy.kill().unwrap();
    proxy.wait().unwrap();
    line
}

#[test]
fn the_coding_pack_stops_a_wipe_and_says_that_paths_are_not_confined() {
    let scratch = client();
    let ran = run(&scratch, "wrap --config mcp.json --pack coding-agent");
    assert_eq!((ran.code, ran.stderr.lines().count()), (Some(0), 1), "{ran:?}");
    assert!(ran.stderr.contains("no `project_root`") && ran.stderr.contains("--agents"), "{ran:?}");
    assert!(answer(&scratch, "terminal", json!({"command": "rm -rf ~"})).contains("No wiping the root"));
    assert!(answer(&scratch, "terminal", json!({"command": "ls -l"})).contains("tools/call"));

    scratch
        .write("agents.json", json!({"mcp-client": {"project_root": scratch.path("project")}}).to_string());
    assert_eq!(run(&scratch, "wrap --config mcp.json --pack coding-agent --agents agents.json").stderr, "");
    let outside = json!({"path": scratch.path("elsewhere/a.txt"), "content": "x"});
    assert!(answer(&scratch, "write_file", outside).contains("Changes stay inside the project"));
}

#[test]
fn with_a_file_of_ones_own_wrap_suggests_inference_and_passes_it_on() {
    let scratch = client();
    scratch.write("p.json", json!([no_shredding("exec.command")]).to_string());
    let wrap = "wrap --config mcp.json --policy p.json";
    let ran = run(&scratch, &format!("{wrap} --block-unlabelled"));
    assert!(ran.stderr.contains("`exec.command`") && ran.stderr.contains("--infer-labels"), "{ran:?}");
    assert!(answer(&scratch, "terminal", json!({"command": "ls -l"})).contains("nothing labels the tool"));

    assert_eq!(run(&scratch, &format!("{wrap} --infer-labels")).stderr, "");
    assert!(answer(&scratch, "terminal", json!({"command": "shred notes"})).contains("isError"));
}
