//! Envoy's external authorization.

use std::sync::Arc;

use http::HeaderName;
use tonic::service::Routes;

use crate::front::Shared;
use crate::front::envoy::{self, Endpoint, Settings};

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Envoy")]
pub(crate) struct Args {
    /// Take the agent id from this header before the peer's principal. The agent must be unable to set it
    #[arg(long, env = "PATHWARDEN_ENVOY_AGENT_HEADER", value_name = "NAME")]
    envoy_agent_header: Option<HeaderName>,
    /// Take the task id from this header. Whoever can set it can start afresh
    #[arg(long, env = "PATHWARDEN_ENVOY_TASK_HEADER", value_name = "NAME")]
    envoy_task_header: Option<HeaderName>,
    /// Take the task id from this entry of the baggage header, with the same caveat
    #[arg(long, env = "PATHWARDEN_ENVOY_TASK_BAGGAGE", value_name = "KEY")]
    envoy_task_baggage: Option<String>,
    /// An MCP server. Its messages other than calls pass, and calls to anywhere else are denied; repeatable
    #[arg(long, env = "PATHWARDEN_ENVOY_MCP_ENDPOINTS", value_name = "HOST/PATH", value_delimiter = ',')]
    envoy_mcp_endpoint: Vec<Endpoint>,
}

impl Args {
    /// The services to add to the gRPC port.
    pub fn routes(&self, shared: &Arc<Shared>) -> anyhow::Result<Routes> {
        let settings = Settings {
            agent_header: self.envoy_agent_header.clone(),
            task_header: self.envoy_task_header.clone(),
            task_baggage: self.envoy_task_baggage.clone(),
            mcp_endpoints: self.envoy_mcp_endpoint.clone(),
        };
        Ok(envoy::routes(Arc::clone(shared), settings))
    }
}
