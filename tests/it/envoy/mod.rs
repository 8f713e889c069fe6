//! Envoy's external authorization: checks as Envoy sends them, and a real Envoy.

mod ambiguous;
mod checks;
mod overrides;
mod real;

use envoy_types::pb::envoy::service::auth::v3::attribute_context::{HttpRequest, Peer, Request};
use envoy_types::pb::envoy::service::auth::v3::authorization_client::AuthorizationClient;
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{AttributeContext, CheckRequest, CheckResponse};
use serde_json::{Value, json};

use crate::support::grpc::pb;
use crate::support::{Server, policy, with};

const AGENT: &str = "spiffe://test/a";

/// Blocks the tool `forbidden`, the tool `limited` after one call, and any POST after a read of `/vault`.
fn policies() -> Value {
    let named =
        |tool| json!({"rule_type": "field_in_list", "params": {"field": "step_name", "values": [tool]}});
    let earlier = json!({"rule_type": "history_contains", "params": {"step_type": "step.unknown"}});
    let both = json!({"rule_type": "all_of", "params": {"conditions": [named("limited"), earlier]}});
    let taint = json!({
        "taint_step_type": "step.resource", "taint_property_filter": {"target.path": "/vault"},
        "target_step_types": ["step.resource"], "target_verb": "POST",
    });
    json!([
        with(policy("not", json!({"condition": named("forbidden")})), json!({"name": "no forbidden tool"})),
        with(policy("not", json!({"condition": both})), json!({"name": "limited goes first"})),
        policy("tainted_path_block", taint),
    ])
}

fn tool_call(id: u32, name: &str) -> Value {
    json!({"jsonrpc": "2.0", "id": id, "method": "tools/call", "params": {"name": name, "arguments": {"n": 1}}})
}

fn request(method: &str, path: &str) -> HttpRequest {
    HttpRequest { method: method.into(), host: "tools.test".into(), path: path.into(), ..Default::default() }
}

fn with_headers(mut http: HttpRequest, headers: &[(&str, &str)]) -> HttpRequest {
    http.headers.extend(headers.iter().map(|(name, value)| (name.to_string(), value.to_string())));
    http
}

/// A POST to `/mcp`.
fn post(body: impl ToString) -> HttpRequest {
    let http = HttpRequest { body: body.to_string(), ..request("POST", "/mcp") };
    with_headers(http, &[("content-type", "application/json"), ("x-envoy-auth-partial-body", "false")])
}

fn from(principal: &str, http: HttpRequest) -> CheckRequest {
    let attributes = AttributeContext {
        source: Some(Peer { principal: principal.into(), ..Default::default() }),
        request: Some(Request { time: None, http: Some(http) }),
        ..Default::default()
    };
    CheckRequest { attributes: Some(attributes) }
}

/// The HTTP status and body of a denial; `None` if the request is allowed.
type Verdict = Option<(i32, Value)>;

fn verdict(response: CheckResponse) -> Verdict {
    match (response.status.expect("an unset status allows").code, response.http_response.unwrap()) {
        (0, HttpResponse::OkResponse(_)) => None,
        (7, HttpResponse::DeniedResponse(denied)) => {
            Some((denied.status.unwrap().code, serde_json::from_str(&denied.body).unwrap()))
        }
        other => panic!("{other:?}"),
    }
}

async fn check(server: &Server, request: impl tonic::IntoRequest<CheckRequest>) -> Verdict {
    let reply = AuthorizationClient::new(server.channel().await).check(request).await;
    verdict(reply.expect("a gRPC error follows failure_mode_allow").into_inner())
}

async fn ask(server: &Server, http: HttpRequest) -> Verdict {
    check(server, from(AGENT, http)).await
}

#[track_caller]
fn assert_denied(verdict: Verdict, status: i32, reason: &str) {
    let (got, body) = verdict.unwrap_or_else(|| panic!("allowed, in spite of: {reason}"));
    assert!(got == status && body.to_string().contains(reason), "wanted {status} {reason}, got {got} {body}");
}

async fn history(server: &Server, agent: &str, task: &str) -> Vec<pb::Behavior> {
    let request =
        pb::GetHistoryRequest { agent_id: agent.into(), task_id: task.into(), ..Default::default() };
    server.decisions().await.get_history(request).await.unwrap().into_inner().steps
}

async fn step_names(server: &Server, agent: &str, task: &str) -> Vec<String> {
    history(server, agent, task).await.into_iter().map(|step| step.step_name).collect()
}
