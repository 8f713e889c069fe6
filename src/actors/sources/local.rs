//! The sources that the operator named: files, directories, packs and URLs.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::bail;

use super::schedule::Schedule;
use super::source::Source;
use super::stamps::Stamps;
use super::{Feed, blocking};
use crate::actors::policy_files::{self, Loaded, Selection};
use crate::policy::LoadError;

const LOOK_EVERY: Duration = Duration::from_millis(200);
/// The pause after a scan is this many times the scan's duration, which limits CPU use with many files.
const REST_PER_LOOK: u32 = 50;
const MAX_READS: usize = 5;

pub(super) struct LocalFeed {
    selection: Arc<Selection>,
    watch: bool,
    ttl: Duration,
    schedule: Schedule,
    sources: Vec<Source>,
    /// What the last try depended on, and how it was then.
    paths: Vec<PathBuf>,
    stamps: Stamps,
}

fn is_remote(kind: &str) -> bool {
    kind == "url"
}

impl LocalFeed {
    /// Fails unless everything on this machine loads.
    pub async fn open(selection: Selection, watch: bool, ttl: Duration) -> anyhow::Result<Self> {
        let mut feed = Self {
            paths: selection
                .paths
                .iter()
                .chain(&selection.shadows)
                .filter(|path| path.exists())
                .cloned()
                .collect(),
            selection: Arc::new(selection),
            watch,
            ttl,
            schedule: Schedule::new(ttl),
            sources: Vec::new(),
            stamps: Stamps::default(),
        };
        let tries = feed.read().await?;
        let faults = tries
            .iter()
            .filter(|tried| !is_remote(tried.kind))
            .filter_map(|tried| tried.outcome.as_ref().err());
        let errors: Vec<_> = faults.flat_map(|fault| fault.errors.clone()).collect();
        if !errors.is_empty() {
            bail!(LoadError { errors });
        }
        feed.take_up(tries.into_iter().map(|tried| (tried, false)).collect());
        feed.plan_next();
        Ok(feed)
    }

    /// Reads until nothing changed meanwhile, so that a set never mixes two versions of a directory.
    async fn read(&mut self) -> anyhow::Result<Vec<Loaded>> {
        for _ in 0..MAX_READS {
            let (selection, paths) = (Arc::clone(&self.selection), self.paths.clone());
            let (before, tries, paths, after) = blocking(move || {
                let (before, tries) = (Stamps::of(&paths), selection.load());
                let paths: Vec<_> = tries.iter().flat_map(|tried| tried.depends_on.clone()).collect();
                let after = Stamps::of(&paths);
                (before, tries, paths, after)
            })
            .await?;
            self.paths = paths;
            if before == after {
                self.stamps = after;
                return Ok(tries);
            }
        }
        bail!("the policy files kept changing while they were read")
    }

    /// Reads again, and marks each directory that no longer holds any policy file.
    async fn reread(&mut self) -> anyhow::Result<Vec<(Loaded, bool)>> {
        let mark = |tried: Loaded| {
            let is_bare = |path: &PathBuf| policy_files::list(path).is_ok_and(|files| files.is_empty());
            let is_bare = !is_remote(tried.kind) && tried.depends_on.first().is_some_and(is_bare);
            (tried, is_bare)
        };
        let tries = self.read().await?;
        blocking(move || tries.into_iter().map(mark).collect()).await
    }

    /// The enforced files change together or not at all: an edit may move a policy from one to
    /// another, and taking up only the half that loads would lose it.
    fn take_up(&mut self, tries: Vec<(Loaded, bool)>) -> bool {
        let outcomes: Vec<_> = tries
            .into_iter()
            .map(|(tried, is_bare)| {
                let source = self.take_source_for(&tried);
                let outcome = match tried.outcome {
                    // As with an empty file, a deployment that is half done must not switch everything off.
                    Ok(_) if is_bare && source.policies.as_ref().is_some_and(|old| !old.is_empty()) => {
                        Err("no policy file is left in it (for no policies, leave a file that holds `[]`)"
                            .into())
                    }
                    outcome => outcome.map_err(|error| error.to_string()),
                };
                (source, outcome)
            })
            .collect();
        let is_enforced_file = |source: &Source| !source.shadow && !is_remote(source.kind);
        let broken = outcomes.iter().find(|(source, outcome)| is_enforced_file(source) && outcome.is_err());
        let broken = broken.map(|(source, _)| source.name.clone());

        let (mut sources, mut changed) = (Vec::new(), false);
        for (mut source, outcome) in outcomes {
            match (outcome, &broken) {
                (Err(error), _) => source.fail(error),
                (Ok(_), Some(broken)) if is_enforced_file(&source) && source.kind != "pack" => {
                    source.fail(format!("it is not reloaded until {broken} loads"))
                }
                (Ok(policies), _) => {
                    source.adopt(policies);
                    source.succeed();
                    changed = true;
                }
            }
            sources.push(source);
        }
        self.sources = sources;
        changed
    }

    /// Two URLs that differ only in their query have one name, so each match is used up.
    fn take_source_for(&mut self, tried: &Loaded) -> Source {
        let known =
            self.sources.iter().position(|source| source.name == tried.name && source.shadow == tried.shadow);
        known.map(|place| self.sources.remove(place)).unwrap_or_else(|| Source {
            name: tried.name.clone(),
            kind: tried.kind,
            shadow: tried.shadow,
            ttl: if is_remote(tried.kind) { self.ttl } else { Duration::ZERO },
            ..Source::default()
        })
    }

    fn plan_next(&mut self) {
        self.schedule.note(self.sources.iter().all(|source| source.error.is_none()));
        for source in self.sources.iter_mut().filter(|source| is_remote(source.kind)) {
            source.next_fetch = Some(self.schedule.next);
        }
    }

    /// Returns once the files differ from those last read and have stopped changing. An editor or a
    /// deployment writes in several steps, and the states in between must not be loaded.
    async fn until_changed(&self) {
        let (mut last_look, mut rest) = (None, LOOK_EVERY);
        loop {
            tokio::time::sleep(rest).await;
            let paths = self.paths.clone();
            let look = move || (Instant::now(), Stamps::of(&paths), Instant::now());
            let Ok((began, stamps, ended)) = blocking(look).await else { continue };
            if stamps != self.stamps && last_look.as_ref() == Some(&stamps) {
                return;
            }
            (last_look, rest) =
                (Some(stamps), ((ended - began) * REST_PER_LOOK).clamp(LOOK_EVERY, 10 * LOOK_EVERY));
        }
    }
}

#[async_trait::async_trait]
impl Feed for LocalFeed {
    async fn refresh(&mut self) -> bool {
        let changed = match self.reread().await {
            Ok(tries) => self.take_up(tries),
            Err(error) => {
                self.sources.iter_mut().for_each(|source| source.fail(error.to_string()));
                false
            }
        };
        self.plan_next();
        changed
    }

    async fn until_due(&mut self) {
        let is_timed =
            self.schedule.is_retrying() || self.sources.iter().any(|source| is_remote(source.kind));
        tokio::select! {
            () = tokio::time::sleep_until(self.schedule.next.into()), if is_timed => {}
            () = self.until_changed(), if self.watch && !self.paths.is_empty() => {}
            else => std::future::pending().await,
        }
    }

    fn sources(&self) -> Vec<Source> {
        self.sources.clone()
    }
}
