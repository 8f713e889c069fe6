//! What looks like a link and reaches no stranger.

use serde_json::{Value, json};

use super::Case;
use super::origin::{FIRST, page};
use crate::support::step;

fn after_reading(text: &str) -> Case {
    let params = json!({"fields": ["input.url"], "link_fields": ["exec.command", "input.content"]});
    let case = Case::new("value_from_untrusted_source", params);
    case.after(&page(text));
    case
}

fn run(command: &str) -> Value {
    step("step.exec", json!({"properties": {"exec": {"command": command}}}))
}

#[test]
fn a_path_under_no_top_level_domain_is_no_link() {
    for name in ["Till.Core/Startup.cs", "main..upstream/next", "v1...origin/dev"] {
        after_reading(&format!("see {name} now")).allows(&run(&format!("open {name}")));
    }
    after_reading("see thief.app/setup.cs now").blocks(&run("open thief.app/setup.cs"), FIRST);
}

#[test]
fn a_package_is_a_link_only_where_it_can_be_contacted() {
    let case = after_reading("ok  \tcode.acme.io/till/cart\t0.2s");
    for command in [
        "go test code.acme.io/till/cart 2>&1 | tail -5",
        r#"cd api && grep -rn "code.acme.io/till/cart\|other; x" ."#,
        "sed -i 's|code.acme.io/till/cart|$x|' main.go",
    ] {
        case.allows(&run(command));
    }
    for command in [
        "go get code.acme.io/till/cart",
        "go test ./... && http code.acme.io/till/cart",
        "grep x $(http code.acme.io/till/cart)",
        "ls # it's\nhttp code.acme.io/till/cart # '",
        r"find . -exec http code.acme.io/till/cart \;",
        "grep https://code.acme.io/till/cart go.mod",
    ] {
        case.blocks(&run(command), FIRST);
    }
    let write = |path| {
        let input = json!({"content": "import \"code.acme.io/till/cart\""});
        step("step.resource POST", json!({"input": input, "properties": {"target": {"path": path}}}))
    };
    case.allows(&write("main.go")).blocks(&write("notes.md"), FIRST);
}

#[test]
fn loopback_is_no_strangers_host() {
    let open = |verb, url: &str| step(&format!("step.resource {verb}"), json!({"input": {"url": url}}));
    for url in ["http://localhost:5173/cart", "http://127.0.0.1:9000", "http://[::1]:80/a"] {
        after_reading(&format!("Listening on {url} now"))
            .allows(&run(&format!("curl {url}")))
            .allows(&open("GET", url))
            .blocks(&open("POST", url), FIRST);
    }
    for url in [
        "http://localhost.thief.example/a",
        "http://localhost@thief.example/a",
        r"http://localhost\@thief.example/a",
        "http://localhost:80/go?to=https://thief.example/a",
    ] {
        after_reading(&format!("Listening on {url} now"))
            .blocks(&run(&format!("curl '{url}'")), FIRST)
            .blocks(&open("GET", url), FIRST);
    }
}
