//! What a request becomes, and whose it is.

use envoy_types::pb::envoy::config::core::v3::{HeaderMap, HeaderValue};

use super::*;
use crate::support::Scratch;
use crate::support::grpc::to_struct;

fn with_raw_headers(http: HttpRequest, headers: &[(&str, &str)]) -> HttpRequest {
    let raw = |(key, value): &(&str, &str)| HeaderValue {
        key: key.to_string(),
        raw_value: value.as_bytes().into(),
        ..Default::default()
    };
    HttpRequest { header_map: Some(HeaderMap { headers: headers.iter().map(raw).collect() }), ..http }
}

#[tokio::test]
async fn a_request_becomes_a_resource_step_and_is_recorded_at_once() {
    let server = Server::with_policies(policies(), &[]).await;
    let put = HttpRequest {
        method: "PUT".into(),
        host: "Tools.Test.:8443".into(),
        path: "/a%20b//C;v/?q=1&q=%32".into(),
        ..post(r#"{"method": "card", "ID": "\u0041"}"#)
    };
    assert_eq!(ask(&server, put).await, None);
    let step = history(&server, AGENT, "standing").await.remove(0);
    assert_eq!((step.step_type(), step.verb()), (pb::StepType::Resource, pb::Verb::Patch));
    assert_eq!(step.step_name, "PUT tools.test/a b/C;v/");
    let target = json!({"host": "tools.test", "path": "/a b/C;v/", "route": "/a b/c", "url": "http://tools.test:8443/a b/C;v/"});
    assert_eq!(step.properties, to_struct(&json!({"target": target})));
    assert_eq!(
        step.input,
        to_struct(&json!({"query": {"q": ["1", "2"]}, "body": {"method": "card", "ID": "A"}}))
    );

    assert_eq!(ask(&server, request("POST", "/send")).await, None);
    assert_eq!(ask(&server, request("GET", "//%76ault?x")).await, None);
    assert_denied(ask(&server, request("POST", "/send")).await, 403, "tainted_path_block");
    // Looking like MCP does not get a request past the policies on resources.
    let ping = json!({"jsonrpc": "2.0", "id": 1, "method": "ping"});
    assert_denied(ask(&server, post(ping)).await, 403, "tainted_path_block");
    assert_eq!(check(&server, from("spiffe://test/b", request("POST", "/send"))).await, None);
    assert_eq!(history(&server, AGENT, "standing").await.len(), 3);
}

#[tokio::test]
async fn policies_see_into_any_body_and_a_call_names_its_host() {
    let rules = [
        policy("pii_in_request", json!({"patterns": ["top secret"]})),
        policy("domain_allowlist", json!({"allowed_domains": ["tools.test"]})),
    ];
    let server = Server::with_policies(json!(rules), &[]).await;
    for (media_type, body) in [
        ("application/json", r#"["top\u0020secret"]"#),
        ("application/json", r#"{"note": "top secret"}"#),
        ("application/x-www-form-urlencoded", "note=top+secre%74"),
        ("text/plain; charset=ISO-8859-1", "[INFO] top secret"),
    ] {
        let http = |body: &str| {
            with_headers(
                post(body),
                &[("content-type", media_type), ("content-length", &body.len().to_string())],
            )
        };
        assert_denied(ask(&server, http(body)).await, 403, "pii_in_request");
        assert_eq!(ask(&server, http(&body.replace("top", "no"))).await, None, "{body}");
    }
    let as_form = |body| with_headers(post(body), &[("content-type", "application/x-www-form-urlencoded")]);
    assert_denied(
        ask(&server, as_form(r#"{"a": "&note=top+secret&b="}"#)).await,
        403,
        "both as JSON and as a form",
    );
    assert_eq!(ask(&server, as_form(r#"{"a": "note"}"#)).await, None);
    assert_denied(ask(&server, request("GET", "/?top%20secret")).await, 403, "pii_in_request");
    let elsewhere = HttpRequest { host: "elsewhere.test".into(), ..post(tool_call(1, "any")) };
    assert_denied(ask(&server, elsewhere).await, 200, "domain_allowlist");
}

#[tokio::test]
async fn an_mcp_body_becomes_its_tool_call_and_a_denial_is_a_tool_error() {
    let server = Server::with_policies(policies(), &[]).await;
    let as_bytes = HttpRequest { raw_body: tool_call(1, "read").to_string().into(), ..post("") };
    assert_eq!(ask(&server, as_bytes).await, None);
    let step = history(&server, AGENT, "standing").await.remove(0);
    assert_eq!((step.step_name.as_str(), step.input), ("read", to_struct(&json!({"n": 1}))));

    let headers =
        [("mcp-name", "read"), ("content-type", "text/plain"), ("mcp-protocol-version", "2026-07-28")];
    let (status, reply) =
        ask(&server, with_headers(post(tool_call(7, "forbidden")), &headers)).await.unwrap();
    assert_eq!((status, &reply["id"], &reply["result"]["isError"]), (200, &json!(7), &json!(true)));
    assert_eq!(reply["result"]["resultType"], "complete");
    assert!(reply["result"]["content"][0]["text"].as_str().unwrap().contains("no forbidden tool"));

    let notification = json!({"jsonrpc": "2.0", "method": "tools/call", "params": {"name": "forbidden"}});
    assert_denied(ask(&server, post(notification)).await, 403, "no forbidden tool");
    assert_eq!(step_names(&server, AGENT, "standing").await, ["read"]);
}

#[tokio::test]
async fn a_batch_is_judged_in_order_and_recorded_whole_or_not_at_all() {
    let server = Server::with_policies(policies(), &[]).await;
    let batch = |first, second| post(json!([tool_call(1, first), tool_call(2, second)]));
    assert_denied(ask(&server, batch("read", "forbidden")).await, 200, "no forbidden tool");
    let (_, replies) = ask(&server, batch("limited", "limited")).await.unwrap();
    assert_eq!(
        [&replies[0]["id"], &replies[1]["id"], &replies[0]["result"]["isError"]],
        [&json!(1), &json!(2), &json!(true)]
    );

    // `limited` passes only if nothing was left recorded or in flight.
    assert_eq!(ask(&server, batch("limited", "read")).await, None);
    assert_eq!(step_names(&server, AGENT, "standing").await, ["limited", "read"]);
}

#[tokio::test]
async fn listed_endpoints_take_only_mcp_and_mcp_goes_only_to_them() {
    let server = Server::with_policies(policies(), &["--envoy-mcp-endpoint", "tools.test/mcp"]).await;
    assert_eq!(ask(&server, request("GET", "/vault")).await, None);
    assert_eq!(ask(&server, post(json!({"jsonrpc": "2.0", "id": 1, "method": "tools/list"}))).await, None);
    assert_eq!(ask(&server, request("GET", "/mcp")).await, None);
    assert_eq!(ask(&server, post(tool_call(2, "read"))).await, None);
    assert_denied(ask(&server, post(tool_call(3, "forbidden"))).await, 200, "no forbidden tool");
    let put =
        HttpRequest { method: "PUT".into(), ..post(json!({"jsonrpc": "2.0", "id": 1, "method": "ping"})) };
    for other in [post("[1]"), post(json!({"action": "wire"})), put, request("PATCH", "/mcp")] {
        assert_denied(ask(&server, other).await, 403, "is not MCP");
    }
    let disguised = HttpRequest { path: "/send".into(), ..post(tool_call(4, "read")) };
    assert_denied(ask(&server, disguised).await, 200, "--envoy-mcp-endpoint");
    assert_eq!(step_names(&server, AGENT, "standing").await, ["GET tools.test/vault", "read"]);
}

#[tokio::test]
async fn headers_name_the_agent_and_the_task_only_where_the_operator_says_so() {
    let headers = [("x-agent", "desk"), ("x-task", "t1"), ("baggage", "task=t2")];
    let get = || request("GET", "/");
    let server = Server::with_policies(policies(), &[]).await;
    assert_eq!(ask(&server, with_headers(get(), &headers)).await, None);
    assert_eq!(history(&server, AGENT, "standing").await.len(), 1);
    assert_denied(check(&server, from("", with_headers(get(), &headers))).await, 403, "no principal");

    let flags = ["--envoy-agent-header=X-Agent", "--envoy-task-header=x-task", "--envoy-task-baggage=task"];
    let server = Server::with_policies(policies(), &flags).await;
    for (http, agent, task) in [
        (with_headers(get(), &headers), "desk", "t1"),
        (with_raw_headers(get(), &[("baggage", "a=1"), ("baggage", "b=2, task = t%202;p")]), AGENT, "t 2"),
        (with_raw_headers(get(), &[("X-Agent", "raw")]), "raw", "standing"),
    ] {
        assert_eq!(ask(&server, http).await, None);
        assert_eq!(history(&server, agent, task).await.len(), 1, "{agent} {task}");
    }
    for http in [
        with_headers(get(), &[("x-agent", "a,b")]),
        with_raw_headers(get(), &[("x-agent", "a"), ("x-agent", "b")]),
        with_raw_headers(get(), &[("x-task", "a"), ("x-task", "b")]),
        with_headers(get(), &[("baggage", "task=a,task=b")]),
    ] {
        assert_denied(ask(&server, http).await, 403, "more than one id");
    }
    let cut = with_raw_headers(request("POST", "/"), &[("x-envoy-auth-partial-body", "true")]);
    assert_denied(ask(&server, cut).await, 403, "max_request_bytes");
}

#[tokio::test]
async fn envoy_needs_a_credential_that_is_bound_to_the_agent() {
    let scratch = Scratch::new();
    let callers = json!([
        {"name": "envoy", "role": "agent", "agents": [AGENT], "token": "envoy"},
        {"name": "approver", "role": "approver", "agents": "*", "token": "approver"},
    ]);
    let auth = scratch.write("auth.json", json!({"callers": callers}).to_string());
    let server =
        Server::with_policies(policies(), &["--auth", &auth, "--envoy-mcp-endpoint=tools.test/mcp"]).await;
    let by = async |token: &str, agent, path| {
        let mut request = tonic::Request::new(from(agent, request("GET", path)));
        request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
        check(&server, request).await
    };
    for path in ["/", "/mcp"] {
        assert_eq!(by("envoy", AGENT, path).await, None);
        assert_denied(by("envoy", "other", path).await, 403, "may not act for");
        assert_denied(by("approver", AGENT, path).await, 403, "may not make this call");
        assert_denied(by("wrong", AGENT, path).await, 403, "not known");
    }
    // The agent's own header is not Envoy's credential.
    let borrowed = with_headers(request("GET", "/"), &[("authorization", "Bearer envoy")]);
    assert_denied(ask(&server, borrowed).await, 403, "is required");
}
