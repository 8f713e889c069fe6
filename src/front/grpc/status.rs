//! Errors as gRPC statuses, and back.

use http::HeaderValue;
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use super::pb;
use crate::model::Error;

fn code_of(error: &Error) -> Code {
    match error {
        Error::Invalid { .. } => Code::InvalidArgument,
        Error::TooLarge { .. } | Error::Full(_) => Code::ResourceExhausted,
        Error::Unauthenticated(_) => Code::Unauthenticated,
        Error::Forbidden(_) => Code::PermissionDenied,
        Error::NotFound(_) => Code::NotFound,
        Error::Conflict(_) => Code::FailedPrecondition,
        Error::Unavailable(_) => Code::Unavailable,
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let (code, message) = (code_of(&error), error.to_string());
        match error.field() {
            Some(field) => Self::with_error_details(
                code,
                &message,
                ErrorDetails::with_bad_request_violation(field, &message),
            ),
            None => Self::new(code, message),
        }
    }
}

impl From<Error> for pb::Error {
    fn from(error: Error) -> Self {
        Self {
            code: code_of(&error).into(),
            message: error.to_string(),
            field: error.field().unwrap_or_default().into(),
        }
    }
}

/// Converts a status to an error. Any status that the service does not send itself becomes `Unavailable`.
pub(crate) fn error_of(status: &Status) -> Error {
    let message = status.message().to_string();
    let field =
        status.get_details_bad_request().and_then(|bad| Some(bad.field_violations.into_iter().next()?.field));
    let about = |field: &str| {
        message.strip_prefix(field).and_then(|rest| rest.strip_prefix(": ")).unwrap_or(&message).to_string()
    };
    match (status.code(), field) {
        (Code::InvalidArgument, Some(field)) => Error::invalid(&field, about(&field)),
        (Code::InvalidArgument, None) => Error::invalid("request", message),
        (Code::ResourceExhausted, Some(field)) => Error::too_large(&field, about(&field)),
        (Code::ResourceExhausted, None) => Error::Full(message),
        (Code::Unauthenticated, _) => Error::Unauthenticated(message),
        (Code::PermissionDenied, _) => Error::Forbidden(message),
        (Code::NotFound, _) => Error::NotFound(message),
        (Code::FailedPrecondition, _) => Error::Conflict(message),
        _ => Error::Unavailable(message),
    }
}

/// tonic refuses an oversize message as OUT_OF_RANGE, a code that this service uses for nothing else.
pub(super) fn name_oversize_as_a_limit<B>(mut response: http::Response<B>) -> http::Response<B> {
    if response
        .headers()
        .get(Status::GRPC_STATUS)
        .is_some_and(|code| Code::from_bytes(code.as_bytes()) == Code::OutOfRange)
    {
        let headers = response.headers_mut();
        headers.insert(Status::GRPC_STATUS, HeaderValue::from(i32::from(Code::ResourceExhausted)));
        headers.insert(
            Status::GRPC_MESSAGE,
            HeaderValue::from_static("request: is far past its size limit (--max-request-bytes)"),
        );
    }
    response
}
