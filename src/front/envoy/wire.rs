//! The gRPC framing of a check. A generated server would answer a message that is too large, or
//! whose text is not UTF-8, with a gRPC error, and the client behind Envoy can cause both.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use prost::Message;
use tokio::time::timeout;

use super::messages::{CheckRequest, CheckResponse};
use crate::decider::Limits;
use crate::model::Error;

/// How long Envoy may take to send a check.
const SEND_TIME: Duration = Duration::from_secs(30);
const UNCOMPRESSED: u8 = 0;

pub(super) async fn read(mut body: Body, limits: &Limits) -> Result<CheckRequest, Error> {
    let bytes = match timeout(SEND_TIME, Limited::new(&mut body, limits.request_bytes).collect()).await {
        Ok(Ok(collected)) => collected.to_bytes(),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            discard(body).await;
            return Err(limits.request_too_large());
        }
        _ => return Err(Error::invalid("request", "did not arrive whole")),
    };
    let message = bytes
        .strip_prefix(&[UNCOMPRESSED])
        .and_then(<[u8]>::split_first_chunk)
        .filter(|(length, message)| u32::from_be_bytes(**length) as usize == message.len());
    let (_, message) =
        message.ok_or_else(|| Error::invalid("request", "is not one uncompressed gRPC message"))?;
    CheckRequest::decode(message).map_err(|error| Error::invalid("request", error.to_string()))
}

/// Reads to the end, because answering earlier resets the stream, which a client may take for a failure.
pub(super) async fn discard(mut body: Body) {
    let _ = timeout(SEND_TIME, async { while let Some(Ok(_)) = body.frame().await {} }).await;
}

pub(super) fn respond(response: &CheckResponse) -> Response {
    let message = response.encode_to_vec();
    let frame = [&[UNCOMPRESSED][..], &(message.len() as u32).to_be_bytes(), &message].concat();
    let ok = HeaderMap::from_iter([(HeaderName::from_static("grpc-status"), HeaderValue::from_static("0"))]);
    let body = Full::new(Bytes::from(frame)).with_trailers(std::future::ready(Some(Ok::<_, Infallible>(ok))));
    ([(CONTENT_TYPE, "application/grpc")], Body::new(body)).into_response()
}
