//! `gate`, ListPolicies and telemetry.

use serde_json::json;

use super::{earlier_taint, exec_needs_gate, plain, policy, stdout};
use crate::support::grpc::pb;
use crate::support::{Scratch, Server, step, violated, with};
use crate::telemetry::collector::Collector;
use crate::telemetry::metric;

#[tokio::test]
async fn a_gate_from_the_command_line_counts_in_both_dialects() {
    let guardrail = json!({"target_kinds": ["step.exec"], "gate_kind": "guardrail"});
    let earlier = json!({"target_step_types": ["step.exec"], "gate_check_type": "human_approval"});
    let earlier = with(crate::support::policy("step_requires_gate", earlier), json!({"name": "earlier"}));
    let policies = json!([exec_needs_gate(), policy("scanned", "step_requires_gate", guardrail), earlier]);
    let server = Server::with_policies(policies, &[]).await;
    server.record(plain("task.start")).await;
    for (flags, left) in [
        (&["--result", "fail"][..], &["gated", "scanned", "earlier"][..]),
        (&["--check-type", "virus_scan"], &["gated", "earlier"]),
        (&[], &[]),
    ] {
        let gate = ["gate", "--server", &server.grpc, "--agent-id", "a", "--task-id", "t"];
        stdout(server.scratch.run(&[&gate, flags].concat()));
        assert_eq!(violated(&server.evaluate(step("step.exec", json!({}))).await), left);
    }
}

#[tokio::test]
async fn each_listed_policy_has_its_dialect() {
    let server = Server::with_policies(json!([exec_needs_gate(), earlier_taint()]), &[]).await;
    let listed = server.admin().await.list_policies(pb::ListPoliciesRequest {}).await.unwrap().into_inner();
    let dialects: Vec<_> = listed.policies.iter().map(pb::Policy::dialect).collect();
    assert_eq!(dialects, [pb::Dialect::Current, pb::Dialect::Earlier]);
}

#[tokio::test]
async fn telemetry_does_not_take_an_attempt_for_a_record() {
    let (collector, scratch) = (Collector::start(None), Scratch::new());
    scratch.write("p.json", json!([exec_needs_gate()]).to_string());
    let env = [("OTEL_EXPORTER_OTLP_ENDPOINT", collector.url.as_str()), ("OTEL_BSP_SCHEDULE_DELAY", "20")];
    let server = Server::start(scratch, &["--policies", "p.json"], &env).await;
    server.record(plain("task.start")).await;
    for kind in ["step.exec", "step.exec", "step.model"] {
        server.evaluate(plain(kind)).await;
    }
    server.record(plain("task.end")).await;

    assert_eq!(metric(&server, "steps_recorded_total").await, 2.0);
    assert_eq!(metric(&server, r#"steps_unreported_total{cause="blocked"}"#).await, 2.0);
    assert_eq!(metric(&server, r#"steps_unreported_total{cause="abandoned"}"#).await, 1.0);
    let spans = collector.spans(5).await;
    let operations: Vec<_> = spans.iter().map(|span| &span.attributes["pathwarden.operation"]).collect();
    assert_eq!(operations, ["record", "evaluate", "evaluate", "evaluate", "record"]);
}
