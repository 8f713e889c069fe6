//! The answers to a check. Each one sets the status, since an unset one allows.

use http::StatusCode;
use serde_json::json;
use tonic::Code;

use super::messages::{CheckResponse, DeniedHttpResponse, HeaderValue, HeaderValueOption, Status};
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
            Self::Blocked(_) => (StatusCode::FORBIDDEN, "blocked"),
            Self::Undecided(error @ Error::Unavailable(_)) => (StatusCode::SERVICE_UNAVAILABLE, error.code()),
            Self::Undecided(error) => (StatusCode::FORBIDDEN, error.code()),
        };
        denied(status, json!({"blocked": true, "error": {"code": code, "message": self.why()}}).to_string())
    }

    /// Answers each request in `frame` under HTTP 200, since some clients disconnect on anything else.
    pub fn for_mcp(&self, frame: &Frame, revision: Option<&str>) -> CheckResponse {
        let why = self.why();
        let replies = frame.messages.iter().filter_map(|message| message.denial(&why, revision)).collect();
        message::join(frame.batch, replies)
            .map_or_else(|| self.for_http(), |body| denied(StatusCode::OK, body))
    }
}

pub(super) fn malformed(malformed: &Malformed) -> CheckResponse {
    denied(StatusCode::BAD_REQUEST, malformed.reply())
}

pub(super) fn allowed() -> CheckResponse {
    CheckResponse {
        status: Some(Status { code: Code::Ok.into() }),
        denied_response: None,
        ok_response: Some(()),
    }
}

fn denied(status: StatusCode, body: String) -> CheckResponse {
    let media_type =
        HeaderValue { key: "content-type".into(), value: "application/json".into(), raw_value: Vec::new() };
    let denial = DeniedHttpResponse {
        status: Some(Status { code: status.as_u16().into() }),
        headers: vec![HeaderValueOption { header: Some(media_type) }],
        body,
    };
    let status = Some(Status { code: Code::PermissionDenied.into() });
    CheckResponse { status, denied_response: Some(denial), ok_response: None }
}
