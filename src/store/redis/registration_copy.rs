//! A replica's copy of one agent's registration. If Redis loses the original, the copy still bars the agent.

use std::sync::Arc;

use super::script::STAMP_BYTES;
use crate::model::Error;
use crate::store::Registration;
use crate::store::durable::format::{Reader, damaged};

/// With the stamp of the commit that wrote it.
#[derive(Clone, Default)]
pub(super) struct RegistrationCopy(Option<(Arc<str>, Arc<Registration>)>);

impl RegistrationCopy {
    pub fn read(stored: &[u8]) -> Result<Self, Error> {
        let (stamp, json) = stored.split_at_checked(STAMP_BYTES).ok_or_else(damaged)?;
        Ok(Self(Some((String::from_utf8_lossy(stamp).into(), Reader(json).registration()?))))
    }

    /// Never empty, since that tells the script that no registration is wanted.
    pub fn stamp(&self) -> &str {
        self.0.as_ref().map_or("none", |(stamp, _)| stamp)
    }

    pub fn registration(&self) -> Option<&Registration> {
        self.0.as_ref().map(|(_, registration)| registration.as_ref())
    }
}
