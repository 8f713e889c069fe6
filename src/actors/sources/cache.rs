//! The platform's last good set on disk, for a start while the platform is down.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use chrono::{DateTime, Utc};
use serde::Deserialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::fetch::Signer;
use super::last_good::GROWTH;
use crate::actors::policy_files::read_bounded;
use crate::document;
use crate::model::Time;
use crate::policy::FileLimits;

pub(super) struct Cache {
    pub path: PathBuf,
    /// Ties the file to its agent key, so that one agent cannot start on another's policies.
    key_digest: String,
    signer: Option<Signer>,
}

#[derive(Deserialize)]
struct Stored {
    written_at: f64,
    policy_count: usize,
    policies: Vec<Value>,
    /// A cache that another engine wrote has neither of these.
    agent_key_sha256: Option<String>,
    signature: Option<String>,
}

impl Cache {
    /// Unless it `has_path_to_itself`, the key gets a file of its own beside `path`.
    pub fn new(path: &Path, agent_key: &str, has_path_to_itself: bool, signer: Option<Signer>) -> Self {
        let key_digest = hex::encode(Sha256::digest(agent_key));
        let mut path = path.as_os_str().to_owned();
        if !has_path_to_itself {
            path.push(format!(".{key_digest:.16}"));
        }
        Self { path: path.into(), key_digest, signer }
    }

    /// The text to sign. No platform response has its prefix, so a signature is never valid for both.
    fn signed_text(&self, written_at: f64, policies: &[Value]) -> anyhow::Result<Vec<u8>> {
        let mut text = format!("pathwarden policy cache 1\n{}\n{written_at}\n", self.key_digest).into_bytes();
        serde_json::to_writer(&mut text, policies)?;
        Ok(text)
    }

    /// Replaces the file in one step. It blocks.
    pub fn write(&self, policies: &[Value]) -> anyhow::Result<()> {
        let written_at = Utc::now().timestamp_millis() as f64 / 1e3;
        let mut stored = json!({
            "written_at": written_at,
            "policy_count": policies.len(),
            "policies": policies,
            "agent_key_sha256": self.key_digest,
        });
        if let (Some(signer), Some(stored)) = (&self.signer, stored.as_object_mut()) {
            stored.insert("signature".into(), signer.sign(&self.signed_text(written_at, policies)?).into());
        }
        let directory =
            self.path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
        std::fs::create_dir_all(directory)?;
        let mut file = tempfile::NamedTempFile::new_in(directory)?;
        file.write_all(&serde_json::to_vec(&stored)?)?;
        file.as_file().sync_all()?;
        file.persist(&self.path)?;
        Ok(())
    }

    /// The policies and when they were written, if there is a file. It blocks.
    pub fn read(&self, limits: FileLimits) -> anyhow::Result<Option<(Vec<Value>, Time)>> {
        if !self.path.try_exists()? {
            return Ok(None);
        }
        // The same policies take more room when they are indented.
        let most = limits.bytes.saturating_mul(4);
        let bytes = read_bounded(&self.path, most)?;
        ensure!(bytes.len() <= most, "it is past the limit of {most} bytes");
        let text = document::decode(&bytes).map_err(|problem| anyhow::anyhow!(problem.message))?;
        let stored: Stored = serde_json::from_str(&text).context("it is damaged")?;
        ensure!(
            stored.agent_key_sha256.is_none_or(|own| own == self.key_digest),
            "it is for another agent key"
        );
        if let Some(signer) = &self.signer {
            let signature = stored.signature.context("it has no signature")?;
            let signed = self.signed_text(stored.written_at, &stored.policies)?;
            ensure!(signer.verifies(&signed, signature.as_bytes()), "its signature does not verify");
        }
        ensure!(
            stored.policy_count == stored.policies.len(),
            "its `policy_count` is not the number of its policies"
        );
        let most = limits.policies.saturating_mul(GROWTH);
        ensure!(stored.policy_count <= most, "it is past the limit of {most} policies");
        let written_at = DateTime::from_timestamp_millis((stored.written_at * 1e3) as i64);
        Ok(Some((stored.policies, written_at.context("its `written_at` is not a time")?)))
    }
}
