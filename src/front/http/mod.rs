//! The JSON routes, which clients of `kyvvu serve` can call unchanged.

mod salvage;

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use http::header::{CONNECTION, CONTENT_TYPE, HOST, ORIGIN, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, StatusCode};
use http_body_util::{BodyExt, Limited};
use serde::Serialize;
use serde_json::json;

use super::Shared;
use crate::decider::{Admission, Call, Evaluated, Evaluation, Limits};
use crate::engine::Detail;
use crate::model::members::{Members, required};
use crate::model::{Behavior, Dialect, Error, EvalContext, EvalResult, Object};
use crate::store::TaskKey;

/// How long a client may take to send a body.
const BODY_TIME: Duration = Duration::from_secs(30);
/// How long, and how much, of the body of a refused caller is waited for.
const STRANGER_TIME: Duration = Duration::from_secs(1);
const STRANGER_BYTES: usize = 64 << 10;

const RECORD: &str = "Record";

type Service = State<Arc<Shared>>;

pub(crate) fn router(shared: Arc<Shared>) -> Router {
    Router::new()
        .route("/evaluate", post(evaluate))
        .route("/register_agent", post(register_agent))
        .route("/record", post(record))
        .route("/release", post(release))
        .route("/end_task", post(end_task))
        .route("/health", get(health))
        .route("/ready", get(ready))
        .route("/metrics", get(metrics))
        .with_state(shared)
}

/// An error with the status that it is sent under.
pub(crate) struct Refusal(StatusCode, Error);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let status = match &error {
            Error::TooLarge { field, .. } if field == "request" => StatusCode::PAYLOAD_TOO_LARGE,
            Error::Invalid { field, .. } if field == "Content-Type" => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Error::Invalid { .. } | Error::TooLarge { .. } => StatusCode::UNPROCESSABLE_ENTITY,
            Error::Full(_) => StatusCode::TOO_MANY_REQUESTS,
            Error::Unauthenticated(_) => StatusCode::UNAUTHORIZED,
            Error::Forbidden(_) => StatusCode::FORBIDDEN,
            Error::NotFound(_) => StatusCode::NOT_FOUND,
            Error::Conflict(_) => StatusCode::CONFLICT,
            Error::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self(status, error)
    }
}

impl IntoResponse for Refusal {
    /// `blocked` is there for a client that reads it without looking at the status, and `detail`
    /// for one that expects FastAPI's errors.
    fn into_response(self) -> Response {
        let Self(status, error) = self;
        let place: Vec<_> =
            ["body"].into_iter().chain(error.field().into_iter().flat_map(|f| f.split('.'))).collect();
        let body = json!({
            "error": {"code": error.code(), "field": error.field(), "message": error.to_string()},
            "blocked": true,
            "detail": [{"loc": place, "msg": error.to_string(), "type": error.code()}],
        });
        let mut response = (status, reply(&body)).into_response();
        match status {
            StatusCode::UNAUTHORIZED => {
                response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))
            }
            StatusCode::PAYLOAD_TOO_LARGE => {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"))
            }
            _ => None,
        };
        response
    }
}

fn reply(body: &impl Serialize) -> Response {
    let mut bytes = Vec::with_capacity(2048);
    match serde_json::to_writer(&mut bytes, body) {
        Ok(()) => ([(CONTENT_TYPE, HeaderValue::from_static("application/json"))], bytes).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

/// Keeps web pages out. An origin passes only if it is this very address, written as a number or
/// as `localhost`: any other name could have been pointed here by the page's owner.
pub(crate) fn check_origin(headers: &HeaderMap) -> Result<(), Error> {
    let Some(origin) = headers.get(ORIGIN) else { return Ok(()) };
    let is_own = |origin: &str| {
        let is_fixed =
            !matches!(url::Url::parse(origin).ok()?.host()?, url::Host::Domain(name) if name != "localhost");
        Some(is_fixed && headers.get(HOST)? == origin.split_once("://")?.1)
    };
    match origin.to_str().ok().and_then(is_own) {
        Some(true) => Ok(()),
        _ => Err(Error::Forbidden("a request from a web page of another origin is refused".into())),
    }
}

/// Reads up to `most` of a body into `bytes`. The rest of an oversize body is read for a while and dropped,
/// because many clients see no reply until they have finished sending.
async fn read_body(
    mut body: axum::body::Body,
    bytes: &mut Vec<u8>,
    most: usize,
    limits: &Limits,
) -> Result<(), Error> {
    let mut length = 0_usize;
    while length <= most.saturating_add(64 << 20)
        && let Some(frame) = body.frame().await
    {
        let frame =
            frame.map_err(|error| Error::invalid("request", format!("could not be read: {error}")))?;
        let data = frame.data_ref().map_or(&[][..], |data| data);
        length = length.saturating_add(data.len());
        bytes.extend_from_slice(data.get(..most - bytes.len()).unwrap_or(data));
    }
    if length > limits.request_bytes { Err(limits.request_too_large()) } else { Ok(()) }
}

/// Checks a POST, and reads its body with `read`.
async fn accept<T>(
    shared: &Shared,
    method: &'static str,
    request: Request,
    read: impl FnOnce(&mut Members) -> Result<T, Error>,
) -> Result<(Call, T), Refusal> {
    let (parts, body) = request.into_parts();
    let admitted = shared.call("http", method, &parts.headers, &parts.extensions).and_then(|call| {
        check_origin(&parts.headers).map_err(|error| shared.decider.refuse(&call, None, error))?;
        Ok(call)
    });
    let call = match admitted {
        Ok(call) => call,
        Err(error) => {
            // Over HTTP/2 an early answer resets the stream, and some clients then lose the answer.
            let _ = tokio::time::timeout(STRANGER_TIME, Limited::new(body, STRANGER_BYTES).collect()).await;
            return Err(error.into());
        }
    };
    let (limits, mut bytes) = (&shared.decider.settings().limits, Vec::new());
    let most = if method == RECORD { limits.readable_bytes() } else { limits.request_bytes };
    let too_slow = |_| Err(Error::invalid("request", "its body did not arrive in time"));
    let arrived = tokio::time::timeout(BODY_TIME, read_body(body, &mut bytes, most, limits)).await;
    let request = arrived
        .unwrap_or_else(too_slow)
        .and_then(|()| check_media_type(&parts.headers))
        .and_then(|()| read(&mut limits.parse_object("body", &bytes)?));
    // The clock is read once the body is in, so that sending slowly cannot hold it back.
    let call = call.again();
    match request {
        Ok(request) => Ok((call, request)),
        Err(error) if method == RECORD => {
            Err(shared.decider.refuse_record(&call, salvage::named_in(&bytes), error).await.into())
        }
        Err(error) => Err(shared.decider.refuse(&call, None, error).into()),
    }
}

fn check_media_type(headers: &HeaderMap) -> Result<(), Error> {
    let media_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    match media_type.is_some_and(|media_type| media_type.trim().eq_ignore_ascii_case("application/json")) {
        true => Ok(()),
        false => Err(Error::invalid("Content-Type", "must be application/json")),
    }
}

fn step_of(members: &mut Members, key: &str) -> Result<Behavior, Error> {
    members.nested(key, Behavior::read)?.ok_or_else(|| required(key))
}

fn context_of(members: &mut Members) -> Result<EvalContext, Error> {
    Ok(members.nested("context", EvalContext::read)?.unwrap_or_default())
}

fn detail_of(members: &mut Members) -> Result<Detail, Error> {
    Ok(Detail { violations_only: members.flag("violations_only")?, explain: members.flag("explain")? })
}

/// `recorded_seq` is only for a step of the current dialect.
fn decision(evaluated: &Evaluated, dialect: Dialect) -> Response {
    #[derive(Serialize)]
    struct Body<'a> {
        #[serde(flatten)]
        result: &'a EvalResult,
        #[serde(skip_serializing_if = "Option::is_none")]
        action_id: &'a Option<String>,
        #[serde(skip_serializing_if = "Option::is_none")]
        recorded_seq: Option<Option<u32>>,
        #[serde(skip_serializing_if = "Option::is_none")]
        explanation: &'a Option<String>,
    }
    let Evaluated { result, action_id, explanation, recorded } = evaluated;
    let recorded_seq = (!dialect.is_earlier()).then(|| recorded.as_ref().map(|recorded| recorded.number));
    reply(&Body { result, action_id, recorded_seq, explanation })
}

async fn evaluate(State(shared): Service, request: Request) -> Result<Response, Refusal> {
    let read = |members: &mut Members| {
        let (step, context) = (step_of(members, "intended")?, context_of(members)?);
        let holds = members.optional_flag("hold")?.unwrap_or(step.dialect == Dialect::Current);
        Ok(Evaluation {
            step: Cow::Owned(step),
            context: Cow::Owned(context),
            admission: if holds { Admission::Hold } else { Admission::None },
            detail: detail_of(members)?,
            accepts_obligations: members.flag("accepts_obligations")?,
        })
    };
    let (call, evaluation) = accept(&shared, "Evaluate", request, read).await?;
    let dialect = evaluation.step.dialect;
    Ok(decision(&shared.decider.evaluate(&call, evaluation).await?, dialect))
}

async fn register_agent(State(shared): Service, request: Request) -> Result<Response, Refusal> {
    let read = |members: &mut Members| {
        let agent_data = members.object("agent_data")?.ok_or_else(|| required("agent_data"))?;
        Ok((agent_data, context_of(members)?, detail_of(members)?))
    };
    let (call, (agent_data, context, detail)) =
        accept(&shared, "EvaluateRegistration", request, read).await?;
    Ok(decision(
        &shared.decider.evaluate_registration(&call, agent_data, context, detail).await?,
        Dialect::Earlier,
    ))
}

async fn record(State(shared): Service, request: Request) -> Result<Response, Refusal> {
    #[derive(Serialize)]
    struct Body<'a> {
        #[serde(skip_serializing_if = "Option::is_none")]
        step: Option<u32>,
        #[serde(skip_serializing_if = "Option::is_none")]
        seq: Option<u32>,
        task_id: &'a str,
        #[serde(skip_serializing_if = "Option::is_none")]
        result: Option<EvalResult>,
        #[serde(skip_serializing_if = "Option::is_none")]
        output: Option<Object>,
    }
    let read = |members: &mut Members| Ok((step_of(members, "step")?, context_of(members)?));
    let (call, (step, context)) = accept(&shared, RECORD, request, read).await?;
    let (task_id, is_earlier) = (step.task_id.clone(), step.dialect.is_earlier());
    let recorded = shared.decider.record(&call, step, context).await?;
    Ok(reply(&Body {
        step: is_earlier.then_some(recorded.number),
        seq: (!is_earlier).then_some(recorded.number),
        task_id: &task_id,
        result: recorded.result,
        output: recorded.output,
    }))
}

async fn release(State(shared): Service, request: Request) -> Result<Response, Refusal> {
    let read = |m: &mut Members| {
        Ok((m.required_text("agent_id")?, m.required_text("task_id")?, m.required_text("action_id")?))
    };
    let (call, (agent, task, action_id)) = accept(&shared, "Release", request, read).await?;
    shared.decider.release(&call, TaskKey { agent: &agent, task: &task }, &action_id).await?;
    Ok(reply(&json!({"status": "ok", "task_id": task})))
}

async fn end_task(State(shared): Service, request: Request) -> Result<Response, Refusal> {
    let read = |members: &mut Members| Ok((members.text("agent_id")?, members.required_text("task_id")?));
    let (call, (agent, task)) = accept(&shared, "EndTask", request, read).await?;
    match agent {
        Some(agent) => shared.decider.end_task(&call, TaskKey { agent: &agent, task: &task }).await?,
        None => shared.decider.end_task_by_id(&call, &task).await?,
    }
    Ok(reply(&json!({"status": "ok", "task_id": task})))
}

async fn health(State(shared): Service, request: Request) -> Result<Response, Refusal> {
    check_origin(request.headers())?;
    // Probes need no credentials. What names agents, files and errors is for admins.
    let caller = shared.authenticator.identify(request.headers(), request.extensions());
    let in_full = caller.is_ok_and(|caller| caller.require_role(&[]).is_ok());
    let mut body = shared.sources.status().to_json(in_full);
    body.insert("version".into(), env!("CARGO_PKG_VERSION").into());
    body.extend(shared.metrics.summary());
    Ok(reply(&body))
}

async fn ready(State(shared): Service, headers: HeaderMap) -> Result<Response, Refusal> {
    check_origin(&headers)?;
    Ok(match shared.readiness().await {
        Ok(()) => reply(&json!({"ready": true})),
        Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, reply(&json!({"ready": false, "reason": reason})))
            .into_response(),
    })
}

async fn metrics(State(shared): Service, headers: HeaderMap) -> Result<Response, Refusal> {
    check_origin(&headers)?;
    let media_type = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    Ok(([(CONTENT_TYPE, media_type)], shared.metrics.render(&shared.sources.status())).into_response())
}
