//! An OTLP receiver that takes all three protocols on one port.

use std::sync::Arc;

use axum::http::HeaderMap;
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue, any_value};
use opentelemetry_proto::tonic::trace::v1::Span;
use parking_lot::Mutex;
use prost::Message;
use serde_json::{Value, json};
use tonic::service::Routes;
use tonic::transport::ServerTlsConfig;
use tonic::transport::server::TcpIncoming;

use crate::support::eventually;

#[derive(Debug, Clone)]
pub struct Received {
    pub span: Span,
    pub attributes: Value,
    pub resource: Value,
    pub headers: HeaderMap,
}

#[derive(Clone, Default)]
pub struct Collector {
    pub url: String,
    spans: Arc<Mutex<Vec<Received>>>,
}

fn plain(value: &AnyValue) -> Value {
    match value.value.as_ref().unwrap() {
        any_value::Value::StringValue(text) => json!(text),
        any_value::Value::IntValue(number) => json!(number),
        any_value::Value::DoubleValue(number) => json!(number),
        any_value::Value::ArrayValue(items) => items.values.iter().map(plain).collect(),
        other => panic!("unexpected attribute {other:?}"),
    }
}

fn object(attributes: &[KeyValue]) -> Value {
    attributes.iter().map(|pair| (pair.key.clone(), plain(pair.value.as_ref().unwrap()))).collect()
}

impl Collector {
    pub fn start(tls: Option<ServerTlsConfig>) -> Self {
        let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let url =
            format!("http{}://{}", if tls.is_some() { "s" } else { "" }, incoming.local_addr().unwrap());
        let collector = Self { url, ..Self::default() };
        let over_http = collector.clone();
        let take = async move |headers: HeaderMap, body: bytes::Bytes| {
            let request = match headers["content-type"].to_str().unwrap() {
                "application/json" => serde_json::from_slice(&body).unwrap(),
                _ => ExportTraceServiceRequest::decode(body).unwrap(),
            };
            over_http.keep(request, &headers);
        };
        let routes = Routes::new(TraceServiceServer::new(collector.clone())).into_axum_router();
        let routes = Routes::from(routes.route("/v1/traces", axum::routing::post(take)));
        let mut server = tonic::transport::Server::builder().accept_http1(true);
        if let Some(tls) = tls {
            server = server.tls_config(tls).unwrap();
        }
        tokio::spawn(server.add_routes(routes).serve_with_incoming(incoming));
        collector
    }

    fn keep(&self, request: ExportTraceServiceRequest, headers: &HeaderMap) {
        for group in request.resource_spans {
            let resource = object(&group.resource.unwrap().attributes);
            self.spans.lock().extend(group.scope_spans.into_iter().flat_map(|scope| scope.spans).map(
                |span| Received {
                    attributes: object(&span.attributes),
                    resource: resource.clone(),
                    headers: headers.clone(),
                    span,
                },
            ));
        }
    }

    /// All spans, once there are at least `count`.
    pub async fn spans(&self, count: usize) -> Vec<Received> {
        let enough = async || Some(self.spans.lock().clone()).filter(|spans| spans.len() >= count);
        eventually(&format!("{count} spans have arrived"), enough).await
    }
}

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: tonic::Request<ExportTraceServiceRequest>,
    ) -> tonic::Result<tonic::Response<ExportTraceServiceResponse>> {
        let (metadata, _, request) = request.into_parts();
        self.keep(request, &metadata.into_headers());
        Ok(tonic::Response::new(ExportTraceServiceResponse::default()))
    }
}
