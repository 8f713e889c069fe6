//! Keeps one of the platform's sets fresh.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use chrono::Utc;
use serde_json::Value;
use url::Url;

use super::cache::Cache;
use super::fetch::{self, Signer};
use super::last_good::Set;
use super::schedule::Schedule;
use super::source::Source;
use super::{Feed, blocking};
use crate::actors::outbound::Outbound;
use crate::model::Time;
use crate::model::json::printable;
use crate::policy::Loader;

const CACHE_NOT_LOADED: &str = "the disk cache is not loaded";

#[derive(Clone, PartialEq)]
pub(crate) struct AgentKey {
    /// The agent that the set is meant for; `None` means all.
    pub agent_id: Option<String>,
    pub key: String,
}

pub(crate) struct Platform {
    pub url: Url,
    /// A set is fetched for each.
    pub keys: Vec<AgentKey>,
    pub outbound: Outbound,
    pub signer: Option<Signer>,
    pub cache_path: Option<PathBuf>,
    /// An older cache is used with a warning.
    pub cache_max_age: Duration,
}

impl Platform {
    pub(super) fn feeds(self, loader: &Loader, ttl: Duration) -> Vec<Box<dyn Feed>> {
        let platform = Arc::new(self);
        let feed = |(place, AgentKey { agent_id, key }): (usize, &AgentKey)| {
            let namesakes =
                platform.keys.iter().take(place).filter(|other| other.agent_id == *agent_id).count();
            let mut name = agent_id.as_ref().map_or("platform".into(), |agent| format!("platform:{agent}"));
            if namesakes > 0 {
                name = format!("{name} ({})", namesakes + 1);
            }
            let has_path_to_itself = platform.keys.len() == 1 || (agent_id.is_none() && namesakes == 0);
            let cache = |path| Arc::new(Cache::new(path, key, has_path_to_itself, platform.signer.clone()));
            Box::new(PlatformFeed {
                platform: Arc::clone(&platform),
                key: key.clone(),
                loader: loader.clone(),
                cache: platform.cache_path.as_deref().map(cache),
                schedule: Schedule::new(ttl),
                source: Source { name, kind: "api", agent_id: agent_id.clone(), ttl, ..Source::default() },
                in_force: None,
            }) as Box<dyn Feed>
        };
        platform.keys.iter().enumerate().map(feed).collect()
    }
}

struct PlatformFeed {
    platform: Arc<Platform>,
    key: String,
    loader: Loader,
    cache: Option<Arc<Cache>>,
    schedule: Schedule,
    source: Source,
    /// What the source's policies were made from.
    in_force: Option<Arc<Set>>,
}

impl PlatformFeed {
    fn adopt(&mut self, set: Set) {
        self.source.adopt(set.policies());
        self.in_force = Some(Arc::new(set));
    }

    async fn load(&self, written: Vec<Value>) -> anyhow::Result<Set> {
        let (loader, name) = (self.loader.clone(), self.source.name.clone());
        blocking(move || Set::load(&loader, &name, written)).await?
    }

    /// Says whether the policies differ from those in force.
    async fn fetch(&mut self) -> anyhow::Result<bool> {
        let written = fetch::set(&self.platform, &self.key, self.source.ttl, self.loader.limits).await?;
        self.source.answered_with = Some(written.len());
        // Most fetches bring the same again.
        let changed = !self.in_force.as_ref().is_some_and(|set| set.came_from(&written));
        if changed {
            let set = self.load(written).await?;
            let set = self.with_last_good_forms(set).await?;
            self.adopt(set);
        }
        self.source.kind = "api";
        self.source.succeed();
        if let Some((cache, set)) = self.cache.clone().zip(self.in_force.clone()) {
            let path = cache.path.clone();
            if let Err(error) = blocking(move || cache.write(&set.written())).await.flatten() {
                tracing::warn!(path = %path.display(), "the policy cache cannot be written: {error:#}");
            }
        }
        Ok(changed)
    }

    async fn with_last_good_forms(&self, set: Set) -> anyhow::Result<Set> {
        if !set.has_rejected() {
            return Ok(set);
        }
        let old = match (&self.in_force, &self.cache) {
            (None, Some(cache)) => self.read(cache).await.ok().flatten().map(|(cached, _)| Arc::new(cached)),
            (in_force, _) => in_force.clone(),
        };
        let (Some(old), limits) = (old, self.loader.limits) else { return Ok(set) };
        blocking(move || set.keeping_from(&old, limits)).await?
    }

    /// The cached set and when it was written, if there is a file.
    async fn read(&self, cache: &Arc<Cache>) -> anyhow::Result<Option<(Set, Time)>> {
        let read = async {
            let (cache, limits) = (Arc::clone(cache), self.loader.limits);
            let Some((written, written_at)) = blocking(move || cache.read(limits)).await?? else {
                return Ok(None);
            };
            anyhow::Ok(Some((self.load(written).await?.cached(), written_at)))
        };
        read.await.inspect_err(|fault| {
            let fault = format!("{CACHE_NOT_LOADED}: {fault:#}");
            tracing::warn!(path = %cache.path.display(), "{}", printable(&fault));
        })
    }

    async fn fall_back_on(&mut self, cache: &Arc<Cache>) -> anyhow::Result<bool> {
        let Some((set, written_at)) = self.read(cache).await? else { return Ok(false) };
        self.adopt(set);
        (self.source.kind, self.source.last_success) = ("disk_cache", Some(written_at));
        let age = (Utc::now() - written_at).to_std().unwrap_or_default();
        let stale = if age > self.platform.cache_max_age {
            ", which is stale: it is older than KV_POLICY_CACHE_MAX_AGE_SECONDS"
        } else {
            ""
        };
        tracing::warn!(path = %cache.path.display(), age_seconds = age.as_secs(), "the policies come from the disk cache{stale}");
        Ok(true)
    }

    /// The cache is only for a source that has nothing. Says whether it was loaded.
    async fn fail(&mut self, error: &anyhow::Error) -> bool {
        self.source.fail(format!("{error:#}"));
        let Some(cache) = self.cache.clone().filter(|_| self.in_force.is_none()) else { return false };
        self.fall_back_on(&cache).await.unwrap_or_else(|fault| {
            self.source.error = Some(format!("{error:#}; {CACHE_NOT_LOADED}: {fault:#}"));
            false
        })
    }
}

#[async_trait::async_trait]
impl Feed for PlatformFeed {
    async fn refresh(&mut self) -> bool {
        let changed = match self.fetch().await {
            Ok(changed) => changed,
            Err(error) => self.fail(&error).await,
        };
        self.schedule.note(self.source.error.is_none());
        self.source.next_fetch = Some(self.schedule.next);
        changed
    }

    async fn until_due(&mut self) {
        tokio::time::sleep_until(self.schedule.next.into()).await;
    }

    fn sources(&self) -> Vec<Source> {
        vec![self.source.clone()]
    }
}
