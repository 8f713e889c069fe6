//! The fields of `envoy.service.auth.v3` that are read or written here. The tests speak to them
//! through Envoy's complete generated types, which take a minute to compile.

use std::collections::HashMap;

use prost::Message;

#[derive(Message)]
pub(super) struct CheckRequest {
    #[prost(message, optional, tag = 1)]
    pub attributes: Option<AttributeContext>,
}

#[derive(Message)]
pub(super) struct AttributeContext {
    #[prost(message, optional, tag = 1)]
    pub source: Option<Peer>,
    #[prost(message, optional, tag = 4)]
    pub request: Option<Request>,
}

#[derive(Message)]
pub(super) struct Peer {
    #[prost(string, tag = 4)]
    pub principal: String,
}

#[derive(Message)]
pub(super) struct Request {
    #[prost(message, optional, tag = 2)]
    pub http: Option<HttpRequest>,
}

#[derive(Message)]
pub(super) struct HttpRequest {
    #[prost(string, tag = 2)]
    pub method: String,
    #[prost(map = "string, string", tag = 3)]
    pub headers: HashMap<String, String>,
    #[prost(string, tag = 4)]
    pub path: String,
    #[prost(string, tag = 5)]
    pub host: String,
    #[prost(string, tag = 6)]
    pub scheme: String,
    #[prost(string, tag = 7)]
    pub query: String,
    #[prost(int64, tag = 9)]
    pub size: i64,
    #[prost(string, tag = 11)]
    pub body: String,
    #[prost(bytes = "vec", tag = 12)]
    pub raw_body: Vec<u8>,
    #[prost(message, optional, tag = 13)]
    pub header_map: Option<HeaderMap>,
}

#[derive(Message)]
pub(super) struct HeaderMap {
    #[prost(message, repeated, tag = 1)]
    pub headers: Vec<HeaderValue>,
}

#[derive(Message)]
pub(super) struct HeaderValue {
    #[prost(string, tag = 1)]
    pub key: String,
    #[prost(string, tag = 2)]
    pub value: String,
    #[prost(bytes = "vec", tag = 3)]
    pub raw_value: Vec<u8>,
}

/// Exactly one of the two responses is set.
#[derive(Message)]
pub(super) struct CheckResponse {
    #[prost(message, optional, tag = 1)]
    pub status: Option<Status>,
    #[prost(message, optional, tag = 2)]
    pub denied_response: Option<DeniedHttpResponse>,
    #[prost(message, optional, tag = 3)]
    pub ok_response: Option<()>,
}

/// A `google.rpc.Status` or an `HttpStatus`.
#[derive(Message)]
pub(super) struct Status {
    #[prost(int32, tag = 1)]
    pub code: i32,
}

#[derive(Message)]
pub(super) struct DeniedHttpResponse {
    #[prost(message, optional, tag = 1)]
    pub status: Option<Status>,
    #[prost(message, repeated, tag = 2)]
    pub headers: Vec<HeaderValueOption>,
    #[prost(string, tag = 3)]
    pub body: String,
}

#[derive(Message)]
pub(super) struct HeaderValueOption {
    #[prost(message, optional, tag = 1)]
    pub header: Option<HeaderValue>,
}
