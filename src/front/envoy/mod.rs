//! Envoy's external authorization service, `ext_authz` v3.
//!
//! Envoy allows a request whose check has no status, and may be set to allow one whose check
//! fails. So whatever goes wrong here, the answer is a successful call that says "denied".

mod body;
mod messages;
mod multipart;
mod overrides;
mod reply;
mod request;
mod target;
mod wire;

use std::borrow::Cow;
use std::sync::Arc;

use axum::extract::State;
use body::Content;
use http::HeaderName;
use messages::{CheckRequest, CheckResponse};
use reply::Denial;
use request::Request;
pub(crate) use target::Endpoint;
use target::Target;
use tonic::service::Routes;

use super::Shared;
use super::mcp::message::{Frame, ToolCall};
use crate::decider::{Admission, Call, Evaluation, Role};
use crate::model::{Behavior, Error, EvalContext};
use crate::store::TaskKey;

const CHECK: &str = "/envoy.service.auth.v3.Authorization/Check";

/// What the operator vouches for.
pub(crate) struct Settings {
    pub agent_header: Option<HeaderName>,
    pub task_header: Option<HeaderName>,
    pub task_baggage: Option<String>,
    /// Where MCP servers are. If empty, a body that holds an MCP call is judged as one on any route.
    pub mcp_endpoints: Vec<Endpoint>,
}

struct Service {
    shared: Arc<Shared>,
    settings: Settings,
}

pub(crate) fn routes(shared: Arc<Shared>, settings: Settings) -> Routes {
    let route = axum::routing::post(check).with_state(Arc::new(Service { shared, settings }));
    Routes::default().into_axum_router().route(CHECK, route).into()
}

async fn check(
    State(service): State<Arc<Service>>,
    request: axum::extract::Request,
) -> axum::response::Response {
    let (parts, body) = request.into_parts();
    let call = match service.shared.call("envoy", "Check", &parts.headers, &parts.extensions) {
        Ok(call) => call,
        Err(error) => {
            wire::discard(body).await;
            return wire::respond(&Denial::Undecided(error).for_http());
        }
    };
    wire::respond(&match wire::read(body, &service.shared.decider.settings().limits).await {
        // The clock is read once the body is in.
        Ok(check) => service.answer(call.again(), &check).await,
        Err(error) => service.refuse(&call, error).for_http(),
    })
}

impl Service {
    fn refuse(&self, call: &Call, error: Error) -> Denial {
        Denial::Undecided(self.shared.decider.refuse(call, None, error))
    }

    async fn answer(&self, mut call: Call, check: &CheckRequest) -> CheckResponse {
        let request = match Request::of(check) {
            Ok(request) => request,
            Err(error) => return self.refuse(&call, error).for_http(),
        };
        let content = match Content::of(&request) {
            Ok(content) => content,
            Err(body::Unreadable::Refused(error)) => return self.refuse(&call, error).for_http(),
            Err(body::Unreadable::Malformed(malformed)) => {
                self.refuse(&call, Error::invalid("body", &malformed.reason));
                return reply::malformed(&malformed);
            }
        };
        let calls = content.frame().filter(|frame| frame.messages.iter().any(|one| one.call.is_some()));
        let in_body = || calls?.messages.first()?.meta("traceparent");
        if let Some(parent) = in_body().or_else(|| request.values("traceparent").next()) {
            call.traceparent.get_or_insert_with(|| parent.into());
        }
        let verdict = match self.steps(&call, &request, &content, calls) {
            Ok(steps) => self.admit(call, steps).await,
            Err(error) => Err(self.refuse(&call, error)),
        };
        match (verdict, calls) {
            (Ok(()), _) => reply::allowed(),
            (Err(denial), Some(frame)) => {
                denial.for_mcp(frame, request.values("mcp-protocol-version").next())
            }
            (Err(denial), None) => denial.for_http(),
        }
    }

    /// What the request would do. `calls` is its body, if that holds MCP calls.
    fn steps(
        &self,
        call: &Call,
        request: &Request<'_>,
        content: &Content,
        calls: Option<&Frame>,
    ) -> Result<Vec<Behavior>, Error> {
        let (agent, task) = (request.agent(&self.settings)?, request.task(&self.settings)?);
        call.caller.require(&[Role::Agent], agent)?;
        let (target, endpoints) = (Target::of(request, content)?, &self.settings.mcp_endpoints);
        let is_listed = endpoints.contains(&target.endpoint);
        let Some(frame) = calls else {
            let is_protocol = match (target.method.as_str(), content) {
                ("GET" | "HEAD" | "OPTIONS" | "DELETE", Content::Empty) => true,
                ("POST", Content::Messages(frame)) => {
                    frame.messages.iter().all(|message| message.method.is_some() || message.id.is_some())
                }
                _ => false,
            };
            return match (is_listed, is_protocol) {
                (true, true) => Ok(Vec::new()),
                (true, false) => Err(Error::invalid("body", "is not MCP, but goes to an MCP endpoint")),
                (false, _) => Ok(vec![target.resource_step(agent, &task, content)?]),
            };
        };
        // Otherwise any request could escape the policies on resources by carrying a harmless call.
        if target.method != "POST" {
            return Err(Error::invalid("method", "must be POST for an MCP call"));
        }
        if !is_listed && !endpoints.is_empty() {
            return Err(Error::invalid("path", "is no --envoy-mcp-endpoint, but the body is an MCP call"));
        }
        let step = |call: &ToolCall| match is_listed {
            true => call.behavior(agent, &task),
            false => call.behavior(agent, &task).with_property("target", target.as_domain()),
        };
        Ok(frame.messages.iter().filter_map(|message| message.call.as_ref()).map(step).collect())
    }

    /// Records all of the steps, or none.
    async fn admit(&self, call: Call, steps: Vec<Behavior>) -> Result<(), Denial> {
        match steps.as_slice() {
            [] => Ok(()),
            [step] => judge(&self.shared, &call, step, Admission::Record).await,
            // On a task of its own, so that no step stays in flight if Envoy stops waiting.
            _ => tokio::spawn(admit_batch(Arc::clone(&self.shared), call, steps))
                .await
                .map_err(|_| Error::Unavailable("the batch could not be judged".into()))?,
        }
    }
}

async fn judge(shared: &Shared, call: &Call, step: &Behavior, admission: Admission) -> Result<(), Denial> {
    let evaluation = Evaluation::of(Cow::Borrowed(step), Cow::Owned(EvalContext::default()));
    let result = shared.decider.evaluate(call, Evaluation { admission, ..evaluation }).await?.result;
    if result.blocked { Err(Denial::Blocked(Box::new(result))) } else { Ok(()) }
}

/// Holds each step in turn, so that each is judged after those before it.
async fn admit_batch(shared: Arc<Shared>, call: Call, mut steps: Vec<Behavior>) -> Result<(), Denial> {
    let mut held = 0;
    let admitted = async {
        for step in &mut steps {
            step.action_id = Some(uuid::Uuid::new_v4().to_string());
            judge(&shared, &call.again(), step, Admission::Hold).await?;
            held += 1;
        }
        for step in &steps {
            shared.decider.record_before_running(&call.again(), step.clone()).await?;
        }
        Ok(())
    };
    let admitted = admitted.await;
    if admitted.is_err() {
        for step in steps.iter().take(held) {
            let key = TaskKey { agent: &step.agent_id, task: &step.task_id };
            // A hold that stays only makes later decisions stricter.
            let _ = shared.decider.release(&call.again(), key, step.action_id.as_deref().unwrap_or("")).await;
        }
    }
    admitted
}
