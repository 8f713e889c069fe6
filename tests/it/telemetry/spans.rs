use serde_json::{Value, json};
use tonic::transport::{Certificate, Identity, ServerTlsConfig};

use super::collector::{Collector, Received};
use super::metric_reaches;
use crate::sinks::serve;
use crate::support::grpc::{self, pb};
use crate::support::{Reply, Scratch, Server, secret_read, send, with};

async fn traced(collector: &Collector, more: &[(&str, &str)]) -> Server {
    let env = [("OTEL_EXPORTER_OTLP_ENDPOINT", collector.url.as_str()), ("OTEL_BSP_SCHEDULE_DELAY", "20")];
    serve(&[], &[&env, more].concat()).await
}

fn traceparent(trace: u8) -> String {
    format!("00-{}-{}-01", hex::encode([trace; 16]), hex::encode([trace + 1; 8]))
}

#[track_caller]
fn child_of(spans: &[Received], trace: u8) -> &Received {
    let [child] = spans.iter().filter(|one| one.span.trace_id == [trace; 16]).collect::<Vec<_>>()[..] else {
        panic!("trace {trace} has not exactly one span: {spans:?}");
    };
    assert_eq!(child.span.parent_span_id, [trace + 1; 8]);
    child
}

async fn post(server: &Server, route: &str, traceparent: &str, body: Value) -> Reply {
    Reply::of(server.client.post(server.url(route)).header("traceparent", traceparent).json(&body)).await
}

fn request<T>(trace: u8, message: T) -> tonic::Request<T> {
    let mut request = tonic::Request::new(message);
    request.metadata_mut().insert("traceparent", traceparent(trace).parse().unwrap());
    request
}

#[tokio::test]
async fn each_decision_is_a_child_of_its_callers_span_over_every_protocol() {
    let protocols = [
        ("grpc", "application/grpc"),
        ("http/protobuf", "application/x-protobuf"),
        ("http/json", "application/json"),
        ("", "application/x-protobuf"),
    ];
    for (protocol, content_type) in protocols {
        let collector = Collector::start(None);
        let env = [("OTEL_EXPORTER_OTLP_PROTOCOL", protocol), ("OTEL_EXPORTER_OTLP_HEADERS", "x-key=a%20b")];
        let server = traced(&collector, &env).await;
        let mut client = server.decisions().await;
        client.evaluate(request(10, grpc::evaluate(&send()))).await.unwrap();
        post(&server, "/evaluate", &traceparent(20), json!({"intended": send()})).await.ok();
        let messages =
            [traceparent(30), traceparent(40), String::new()].map(|traceparent| pb::StreamEvaluateRequest {
                id: String::new(),
                traceparent,
                request: Some(grpc::evaluate(&send())),
            });
        let mut replies =
            client.stream_evaluate(request(50, tokio_stream::iter(messages))).await.unwrap().into_inner();
        while replies.message().await.unwrap().is_some() {}

        let spans = collector.spans(5).await;
        let unary = "pathwarden.v1.DecisionService/Evaluate";
        let stream = "pathwarden.v1.DecisionService/StreamEvaluate";
        for (trace, name) in
            [(10, unary), (20, "pathwarden Evaluate"), (30, stream), (40, stream), (50, stream)]
        {
            let child = child_of(&spans, trace);
            assert_eq!(
                (child.span.name.as_str(), &child.attributes["pathwarden.action"]),
                (name, &json!("block"))
            );
            assert_eq!([&child.headers["content-type"], &child.headers["x-key"]], [content_type, "a b"]);
            assert_eq!(child.resource["service.name"], "pathwarden");
        }
    }
}

#[tokio::test]
async fn a_span_says_what_was_decided_and_holds_no_payload() {
    let collector = Collector::start(None);
    let env = [("OTEL_SERVICE_NAME", "gate"), ("OTEL_RESOURCE_ATTRIBUTES", "team=blue")];
    let server = traced(&collector, &env).await;
    let private = json!({"input": {"to": "private"}, "output": {"text": "private"}, "action_id": "call-1"});
    let mail = with(with(send(), private.clone()), json!({"event": "tool_call"}));
    let mut client = server.decisions().await;
    let before = chrono::Utc::now().timestamp_micros() as u64 * 1_000;
    let result =
        client.evaluate(request(10, grpc::evaluate(&mail))).await.unwrap().into_inner().result.unwrap();
    let after = chrono::Utc::now().timestamp_nanos_opt().unwrap() as u64;
    client.record(request(20, grpc::record(&with(secret_read(), private)))).await.unwrap();
    post(
        &server,
        "/evaluate",
        &traceparent(30),
        json!({"intended": with(send(), json!({"verb": "private"}))}),
    )
    .await;
    let both = pb::EvaluateAndRecordRequest { step: grpc::behavior(&secret_read()), ..Default::default() };
    client.evaluate_and_record(request(40, both)).await.unwrap();
    post(&server, "/register_agent", &traceparent(50), json!({"agent_data": {"purpose": "private"}}))
        .await
        .ok();

    let spans = collector.spans(5).await;
    let decision = child_of(&spans, 10);
    let ruleset = &decision.attributes["security_rule.ruleset.name"];
    assert!(ruleset.as_str().unwrap().ends_with("policies.json"));
    let expected = json!({
        "rpc.system.name": "grpc", "rpc.method": "pathwarden.v1.DecisionService/Evaluate",
        "rpc.response.status_code": "OK", "gen_ai.agent.id": "a", "gen_ai.agent.name": "a",
        "gen_ai.conversation.id": "t", "gen_ai.tool.name": "send", "gen_ai.tool.call.id": "call-1",
        "security_rule.name": "no mail", "security_rule.ruleset.name": ruleset,
        "pathwarden.front": "grpc", "pathwarden.operation": "evaluate", "pathwarden.step_type": "step.message",
        "pathwarden.step_name": "send", "pathwarden.action": "block", "pathwarden.risk_score": 1.0,
        "pathwarden.violated_policies": ["no mail"], "pathwarden.policy_set_version": result.policy_set_version,
    });
    assert_eq!(decision.attributes, expected);
    assert!(
        [before, decision.span.start_time_unix_nano, decision.span.end_time_unix_nano, after].is_sorted()
    );
    assert_eq!([&decision.resource["service.name"], &decision.resource["team"]], ["gate", "blue"]);
    assert_eq!(child_of(&spans, 20).attributes["pathwarden.step"], 1);
    assert_eq!(child_of(&spans, 30).attributes["error.type"], "invalid_argument");
    assert_eq!(child_of(&spans, 40).attributes["pathwarden.action"], "allow");
    assert_eq!(child_of(&spans, 50).attributes["pathwarden.operation"], "register");
    assert!(!format!("{spans:?}").contains("private"));
}

#[tokio::test]
async fn the_callers_sampling_is_followed_and_a_bad_traceparent_starts_a_trace() {
    let collector = Collector::start(None);
    let server = traced(&collector, &[]).await;
    for header in [traceparent(10).replace("-01", "-00"), "00-nonsense".into()] {
        post(&server, "/evaluate", &header, json!({"intended": send()})).await.ok();
    }
    let [root] = collector.spans(1).await.try_into().unwrap();
    assert!(root.span.parent_span_id.is_empty() && root.span.trace_id != [10; 16]);
}

#[cfg(unix)]
#[tokio::test]
async fn spans_are_flushed_at_shutdown_unless_tracing_is_off() {
    let settings: [(&[_], usize); 6] = [
        (&[("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc")], 1),
        (&[("OTEL_TRACES_EXPORTER", "otlp")], 1),
        (&[("OTEL_SDK_DISABLED", "TRUE")], 0),
        (&[("OTEL_TRACES_EXPORTER", "none")], 0),
        (&[("OTEL_TRACES_SAMPLER", "always_off")], 0),
        (&[("OTEL_TRACES_SAMPLER", "traceidratio"), ("OTEL_TRACES_SAMPLER_ARG", "0")], 0),
    ];
    for (env, count) in settings {
        let collector = Collector::start(None);
        let mut server = traced(&collector, &[&[("OTEL_BSP_SCHEDULE_DELAY", "3600000")], env].concat()).await;
        server.evaluate(send()).await;
        server.signal(nix::sys::signal::SIGTERM);
        assert!(server.exited().await.success());
        assert_eq!(collector.spans(0).await.len(), count, "{env:?}");
    }
}

#[tokio::test]
async fn a_collector_is_reached_over_mutual_tls() {
    #[allow(deprecated)]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let [theirs, ours] =
        ["127.0.0.1", "pathwarden"].map(|name| rcgen::generate_simple_self_signed([name.into()]).unwrap());
    let files = Scratch::new();
    let authority = files.write("ca.pem", theirs.cert.pem());
    let (certificate, key) =
        (files.write("our.pem", ours.cert.pem()), files.write("our.key", ours.signing_key.serialize_pem()));
    for protocol in ["grpc", "http/protobuf"] {
        let identity = Identity::from_pem(theirs.cert.pem(), theirs.signing_key.serialize_pem());
        let tls =
            ServerTlsConfig::new().identity(identity).client_ca_root(Certificate::from_pem(ours.cert.pem()));
        let collector = Collector::start(Some(tls));
        let env = [
            ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol),
            ("OTEL_EXPORTER_OTLP_CERTIFICATE", &authority),
            ("OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE", &certificate),
            ("OTEL_EXPORTER_OTLP_CLIENT_KEY", &key),
        ];
        let server = traced(&collector, &env).await;
        server.evaluate(send()).await;
        assert_eq!(collector.spans(1).await[0].attributes["pathwarden.action"], "block");
    }
}

#[tokio::test]
async fn a_failed_export_is_counted_and_logged() {
    let not_a_collector = serve(&[], &[]).await;
    let url = not_a_collector.url("/s3cret");
    let server =
        serve(&[], &[("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", &url), ("OTEL_BSP_SCHEDULE_DELAY", "20")]).await;
    server.evaluate(send()).await;
    metric_reaches(&server, "span_export_failures_total", 1.0).await;
    assert!(server.stderr().contains("cannot export spans") && !server.stderr().contains("s3cret"));
}
