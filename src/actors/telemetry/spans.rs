//! A span for each decision, recorded step and refusal. None holds an argument or a result.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use opentelemetry::propagation::{Extractor, TextMapPropagator};
use opentelemetry::trace::{Span as _, SpanKind, Status, Tracer, TracerProvider};
use opentelemetry::{Array, Context, KeyValue, Value};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, Span};

use super::otel_settings::OtelSettings;
use super::{Metrics, exporter};
use crate::actors::Background;
use crate::decider::{Call, Event, Observer, Subject};
use crate::model::json::excerpt;
use crate::model::{self, Behavior, Error, EvalContext, EvalResult, Named};
use crate::policy::PolicySet;

const FLUSH: Duration = Duration::from_secs(5);
/// The longest list of policy names on a span.
const MAX_NAMES: usize = 64;

const ADMIN_METHODS: [&str; 8] = [
    "GetPolicyStatus",
    "ReloadPolicies",
    "ListPolicies",
    "ListRules",
    "ValidatePolicies",
    "ListApprovals",
    "WatchApprovals",
    "ResolveApproval",
];

pub(crate) struct Spans(SdkTracer);

impl Spans {
    /// `None` unless the OTEL_* variables switch tracing on.
    pub fn start(
        instance_id: &str,
        metrics: &Metrics,
        background: &Background,
    ) -> anyhow::Result<Option<Self>> {
        let Some(settings) = OtelSettings::read()? else { return Ok(None) };
        let provider = exporter::provider(&settings, instance_id, metrics)?;
        let tracer = provider.tracer("pathwarden");
        background.spawn(|stop| async move {
            stop.cancelled().await;
            if let Ok(Err(error)) =
                tokio::task::spawn_blocking(move || provider.shutdown_with_timeout(FLUSH)).await
            {
                tracing::warn!("the last spans were not exported: {error}");
            }
        });
        Ok(Some(Self(tracer)))
    }

    /// `describe` runs only if the span is sampled.
    fn emit(&self, call: &Call, status_code: &str, describe: impl FnOnce(&mut Span)) {
        let rpc_method = match call.front {
            "grpc" if ADMIN_METHODS.contains(&call.method) => {
                Some(format!("pathwarden.v1.AdminService/{}", call.method))
            }
            "grpc" => Some(format!("pathwarden.v1.DecisionService/{}", call.method)),
            "envoy" => Some("envoy.service.auth.v3.Authorization/Check".into()),
            _ => None,
        };
        let name = rpc_method.clone().unwrap_or_else(|| format!("pathwarden {}", call.method));
        let parent = TraceContextPropagator::new().extract_with_context(&Context::new(), &TraceParent(call));
        let start = SystemTime::from(call.now);
        let builder = self.0.span_builder(name).with_kind(SpanKind::Server).with_start_time(start);
        let mut span = builder.start_with_context(&self.0, &parent);
        if !span.is_recording() {
            return;
        }
        span.set_attribute(KeyValue::new("pathwarden.front", call.front));
        if let Some(method) = rpc_method {
            span.set_attribute(KeyValue::new("rpc.system.name", "grpc"));
            span.set_attribute(KeyValue::new("rpc.method", method));
            span.set_attribute(KeyValue::new("rpc.response.status_code", status_code.to_uppercase()));
        }
        describe(&mut span);
        span.end_with_timestamp(start + call.started.elapsed());
    }
}

struct TraceParent<'a>(&'a Call);

impl Extractor for TraceParent<'_> {
    fn get(&self, key: &str) -> Option<&str> {
        self.0.traceparent.as_deref().filter(|_| key == "traceparent")
    }

    fn keys(&self) -> Vec<&str> {
        vec!["traceparent"]
    }
}

/// Sets an attribute that a caller chose, and that may be of any length.
fn set_text(span: &mut Span, key: &'static str, text: Option<&str>) {
    if let Some(text) = text.filter(|text| !text.is_empty()) {
        // Ids are short and useful only when whole, so only long text is cut.
        let text = if text.len() <= 256 { text.into() } else { excerpt(text) };
        span.set_attribute(KeyValue::new(key, text.into_owned()));
    }
}

fn describe_task(span: &mut Span, agent_name: Option<&str>, agent: Option<&str>, task: Option<&str>) {
    set_text(span, "gen_ai.agent.id", agent);
    set_text(span, "gen_ai.agent.name", agent_name.or(agent));
    set_text(span, "gen_ai.conversation.id", task);
}

fn describe_step(span: &mut Span, call: &Call, step: &Behavior, context: &EvalContext) {
    describe_task(span, context.agent_name.as_deref(), Some(&step.agent_id), Some(&step.task_id));
    span.set_attribute(KeyValue::new("pathwarden.step_type", step.step_type.name()));
    set_text(span, "pathwarden.step_name", Some(&step.step_name));
    if step.tool_event() == Some(model::Event::ToolCall) {
        set_text(span, "gen_ai.tool.name", Some(&step.step_name));
        set_text(span, "gen_ai.tool.call.id", step.action_id.as_deref());
        set_text(span, "mcp.method.name", (call.front == "mcp").then_some("tools/call"));
    }
}

fn describe_result(span: &mut Span, set: &PolicySet, result: &EvalResult) {
    let names = |shadow| {
        let violated = result.policies.iter().filter(|policy| policy.violated && policy.shadow == shadow);
        violated.take(MAX_NAMES).map(|policy| Arc::clone(&policy.name).into()).collect::<Vec<_>>()
    };
    let list = |key: &'static str, names| KeyValue::new(key, Value::Array(Array::String(names)));
    span.set_attributes([
        KeyValue::new("pathwarden.action", result.action.name()),
        KeyValue::new("pathwarden.risk_score", result.risk_score),
        KeyValue::new("pathwarden.policy_set_version", Arc::clone(&result.policy_set_version)),
        list("pathwarden.violated_policies", names(false)),
    ]);
    let in_shadow = Some(names(true)).filter(|names| !names.is_empty());
    span.set_attributes(in_shadow.map(|names| list("pathwarden.shadow_violated_policies", names)));
    set_text(span, "pathwarden.approval_id", result.approval.as_ref().map(|approval| approval.id.as_str()));

    if let Some(gravest) = result.violations().min_by_key(|policy| std::cmp::Reverse(policy.severity)) {
        let listing = set.policies.listings().find(|listing| Arc::ptr_eq(&listing.name, &gravest.name));
        set_text(span, "security_rule.name", Some(&gravest.name));
        // The service's own violations are in no source.
        set_text(
            span,
            "security_rule.ruleset.name",
            Some(listing.map_or("pathwarden", |listing| &listing.source)),
        );
    }
}

fn set_operation(span: &mut Span, operation: &'static str) {
    span.set_attribute(KeyValue::new("pathwarden.operation", operation));
}

impl Observer for Spans {
    fn observe(&self, event: &Event<'_>) {
        match *event {
            Event::Decided { call, set, subject, context, result } => self.emit(call, "ok", |span| {
                if let Subject::Step { step, .. } = subject {
                    set_operation(span, "evaluate");
                    describe_step(span, call, step, context);
                } else {
                    set_operation(span, "register");
                    describe_task(span, context.agent_name.as_deref(), context.agent_id.as_deref(), None);
                }
                describe_result(span, set, result);
            }),
            // No caller reported this step. The span of its decision, or of its task's end, covers the call.
            Event::Recorded { step, .. } if step.unreported.is_some() => {}
            // The span of the decision already covers this call.
            Event::Recorded { call, result: None, .. } if call.method == "EvaluateAndRecord" => {}
            Event::Recorded { call, set, step, number, context, result, .. } => {
                self.emit(call, "ok", |span| {
                    set_operation(span, "record");
                    describe_step(span, call, step, context);
                    span.set_attribute(KeyValue::new("pathwarden.step", i64::from(number)));
                    result.inspect(|result| describe_result(span, set, result));
                })
            }
            // The error's message stays off the span, because it can quote the request.
            Event::Refused { call, key, error } => self.emit(call, error.code(), |span| {
                describe_task(span, None, key.map(|key| key.agent), key.map(|key| key.task));
                span.set_attribute(KeyValue::new("error.type", error.code()));
                // The rest are the caller's faults, which a server's span does not count as errors.
                if matches!(error, Error::Unavailable(_) | Error::Full(_)) {
                    span.set_status(Status::error(error.code()));
                }
            }),
            _ => {}
        }
    }
}
