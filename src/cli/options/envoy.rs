//! Envoy's external authorization.

use std::sync::Arc;

use tonic::service::Routes;

use crate::front::Shared;

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Args {}

impl Args {
    /// The services to add to the gRPC port.
    pub fn routes(&self, _shared: &Arc<Shared>) -> anyhow::Result<Routes> {
        Ok(Routes::default())
    }
}
