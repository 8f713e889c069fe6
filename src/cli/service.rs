//! Puts a running decider together, with its store and its actors.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::options::{deciding, policies};
use crate::actors::Background;
use crate::actors::approvals::ApprovalNews;
use crate::actors::sources::Sources;
use crate::actors::telemetry::Metrics;
use crate::decider::{Decider, Observer};
use crate::front::Shared;
use crate::front::auth::Authenticator;
use crate::policy::{FailMode, PolicySet, packs};
use crate::store::MemoryStore;

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Args {
    #[command(flatten)]
    policies: policies::Args,
    #[command(flatten)]
    deciding: deciding::Args,
}

/// Returns once every source has been tried.
pub(super) async fn start(
    args: &Args,
    authenticator: Authenticator,
    _background: &Background,
) -> anyhow::Result<Arc<Shared>> {
    let settings = args.deciding.settings()?;
    let policies = args.policies.load()?;
    if args.policies.is_empty() {
        tracing::warn!("no policy source is set, so the built-in pack `{}` is enforced", packs::DEFAULT);
    }
    let (metrics, approval_news) = (Arc::new(Metrics::default()), Arc::new(ApprovalNews::default()));
    let observers: Vec<Arc<dyn Observer>> = vec![metrics.clone(), approval_news.clone()];
    let store = Arc::new(MemoryStore::new(settings.limits.memory_bytes));
    let decider =
        Arc::new(Decider::new(PolicySet::new(policies, FailMode::Open), store, settings, observers));
    Ok(Arc::new(Shared {
        sources: Sources::new(Arc::clone(&decider)),
        loader: args.policies.loader.loader(),
        draining: CancellationToken::new(),
        decider,
        metrics,
        approval_news,
        authenticator,
    }))
}
