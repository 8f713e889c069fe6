//! The audit log.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail};

use super::Wiring;
use super::deciding::positive;
use super::policies::Configured;
use crate::actors::audit::{AuditLog, OnFull, Settings};
use crate::audit::{Key, Scoring};
use crate::decider;

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct SecretArgs {
    /// The secret that keys the chain with HMAC-SHA-256; prefer the variable or a file
    #[arg(
        long,
        alias = "secret",
        env = "PATHWARDEN_AUDIT_SECRET",
        value_name = "SECRET",
        hide_env_values = true
    )]
    audit_secret: Option<String>,
    /// A file that holds that secret
    #[arg(long, alias = "secret-file", env = "PATHWARDEN_AUDIT_SECRET_FILE", value_name = "FILE")]
    #[arg(conflicts_with = "audit_secret")]
    audit_secret_file: Option<PathBuf>,
}

impl SecretArgs {
    pub fn key(&self) -> anyhow::Result<Key> {
        match (&self.audit_secret, &self.audit_secret_file) {
            (Some(secret), _) => Key::secret(secret.as_bytes().trim_ascii()),
            (_, Some(path)) => {
                let bytes =
                    std::fs::read(path).with_context(|| format!("{} cannot be read", path.display()))?;
                // An editor's byte-order mark or line end is no part of a secret. One that is not
                // text is taken as it is.
                match crate::document::decode(&bytes) {
                    Ok(text) => Key::secret(text.as_bytes().trim_ascii()),
                    Err(_) => Key::secret(&bytes),
                }
            }
            (None, None) => Ok(Key::default()),
        }
    }
}

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Audit log")]
pub(crate) struct Args {
    /// Append a hash-chained JSON line for each decision, step, task end, approval, policy change and refusal
    #[arg(long, env = "PATHWARDEN_AUDIT_LOG", value_name = "FILE")]
    pub audit_log: Option<PathBuf>,
    #[command(flatten)]
    secret: SecretArgs,
    /// While the disk is full or slow: refuse calls, or drop lines and count them
    #[arg(long, env = "PATHWARDEN_AUDIT_ON_FULL", value_name = "refuse|drop", default_value = "refuse")]
    audit_on_full: OnFull,
    /// How many lines may wait for the disk
    #[arg(long, env = "PATHWARDEN_AUDIT_QUEUE", value_name = "N", default_value_t = 50_000, value_parser = positive())]
    audit_queue: usize,
    /// Rotate the file at this size; 0 never does
    #[arg(long, env = "PATHWARDEN_AUDIT_MAX_BYTES", value_name = "N", default_value_t = 0)]
    audit_max_bytes: u64,
}

impl Args {
    pub fn start(
        &self,
        configured: &Configured,
        settings: &decider::Settings,
        wiring: &mut Wiring,
    ) -> anyhow::Result<()> {
        let Some(path) = self.audit_log.as_ref().or(configured.audit_log.as_ref()) else { return Ok(()) };
        let is_stdout =
            ["/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"].iter().any(|name| path == Path::new(name));
        if path == Path::new("-") || (is_stdout && wiring.stdout_is_taken) {
            bail!("--audit-log needs a file, and {} is standard output", path.display());
        }
        let (aggregator, weights) = settings.scoring.clone();
        let blocks_unlabelled = settings.blocks_unlabelled;
        let settings = Settings {
            path: path.clone(),
            key: self.secret.key()?,
            on_full: self.audit_on_full,
            queue: self.audit_queue,
            rotate_at: Some(self.audit_max_bytes).filter(|&bytes| bytes > 0),
            scoring: Scoring { aggregator: aggregator.into(), weights, blocks_unlabelled },
        };
        let log =
            AuditLog::start(settings, Arc::clone(&wiring.scrubber), &wiring.metrics, &wiring.background)
                .with_context(|| format!("the audit log {} cannot be opened", path.display()))?;
        wiring.observers.push(Arc::new(log));
        Ok(())
    }
}
