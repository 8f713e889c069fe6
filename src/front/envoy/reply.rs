//! The answers to a check. Each one sets the status, since an unset one allows.

use envoy_types::pb::envoy::config::core::v3::{HeaderValue, HeaderValueOption};
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{CheckResponse, DeniedHttpResponse, OkHttpResponse};
use envoy_types::pb::envoy::r#type::v3::{HttpStatus, StatusCode};
use envoy_types::pb::google::rpc::Status;
use serde_json::json;
use tonic::Code;

use crate::front::mcp::message::{self, Frame, Malformed};
use crate::model::{Error, EvalResult};

pub(super) enum Denial {
    Blocked(Box<EvalResult>),
    Undecided(Error),
}

impl From<Error> for Denial {
    fn from(error: Error) -> Self {
        Self::Undecided(error)
    }
}

impl Denial {
    fn why(&self) -> String {
        match self {
            Self::Blocked(result) => message::why_blocked(result),
            Self::Undecided(error) => message::why_undecided(error),
        }
    }

    pub fn for_http(&self) -> CheckResponse {
        let (status, code) = match self {
            Self::Blocked(_) => (StatusCode::Forbidden, "blocked"),
            Self::Undecided(error @ Error::Unavailable(_)) => (StatusCode::ServiceUnavailable, error.code()),
            Self::Undecided(error) => (StatusCode::Forbidden, error.code()),
        };
        denied(status, json!({"blocked": true, "error": {"code": code, "message": self.why()}}).to_string())
    }

    /// Answers each request in `frame` under HTTP 200, since some clients disconnect on anything else.
    pub fn for_mcp(&self, frame: &Frame, revision: Option<&str>) -> CheckResponse {
        let why = self.why();
        let replies = frame.messages.iter().filter_map(|message| message.denial(&why, revision)).collect();
        message::join(frame.batch, replies)
            .map_or_else(|| self.for_http(), |body| denied(StatusCode::Ok, body))
    }
}

pub(super) fn malformed(malformed: &Malformed) -> CheckResponse {
    denied(StatusCode::BadRequest, malformed.reply())
}

pub(super) fn allowed() -> CheckResponse {
    response(Code::Ok, HttpResponse::OkResponse(OkHttpResponse::default()))
}

fn denied(status: StatusCode, body: String) -> CheckResponse {
    let media_type =
        HeaderValue { key: "content-type".into(), value: "application/json".into(), raw_value: Vec::new() };
    let denial = DeniedHttpResponse {
        status: Some(HttpStatus { code: status.into() }),
        headers: vec![HeaderValueOption { header: Some(media_type), ..Default::default() }],
        body,
    };
    response(Code::PermissionDenied, HttpResponse::DeniedResponse(denial))
}

fn response(code: Code, http: HttpResponse) -> CheckResponse {
    let status = Status { code: code.into(), ..Default::default() };
    CheckResponse { status: Some(status), http_response: Some(http), ..Default::default() }
}
