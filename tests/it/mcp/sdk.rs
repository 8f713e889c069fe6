//! The official SDKs and servers, through the proxy. The checks are in tests/mcp/sdk.js.

use std::process::Command;

use crate::support::{Ran, Scratch, repository};

fn drive(server: &str, wire: &str) {
    let (scratch, directory) =
        (Scratch::new(), std::env::var("MCP_TEST_DIR").expect(".ci/tools/mcp.sh sets it"));
    let mut node = Command::new("node");
    node.current_dir(directory)
        .args(["sdk.js", env!("CARGO_BIN_EXE_pathwarden")])
        .arg(repository("examples/mcp"));
    let ran = Ran::from(node.args([&scratch.path(""), server, wire]).output().unwrap());
    assert_eq!((ran.code, ran.stdout.as_str()), (Some(0), "passed\n"), "{}", ran.stderr);
}

macro_rules! cases {
    ($($name:ident: $server:literal $wire:literal,)*) => {$(
        #[test]
        #[ignore = "needs Node and the MCP packages; .ci/run runs it"]
        fn $name() {
            drive($server, $wire);
        }
    )*};
}

cases! {
    server_filesystem_over_stdio: "filesystem" "stdio",
    server_filesystem_over_http: "filesystem" "http",
    server_everything_over_stdio: "everything" "stdio",
    server_everything_over_http: "everything" "http",
    revision_2026_over_stdio: "modern" "stdio",
    revision_2026_over_http: "modern" "http",
}
