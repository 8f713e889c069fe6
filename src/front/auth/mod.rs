//! Finds out who is calling. What a caller may do is the decider's business.

mod callers;
mod forwarded;
mod peer;
mod reloading;

use std::path::PathBuf;
use std::sync::Arc;

use callers::Callers;
pub(crate) use forwarded::Network;
use http::header::AUTHORIZATION;
use http::{Extensions, HeaderMap};
pub(crate) use peer::Peer;
pub(crate) use reloading::{Files, Reloading};

use crate::decider::{Caller, Role};
use crate::model::Error;

#[derive(Default)]
pub(crate) enum Authenticator {
    /// Everyone is an admin.
    #[default]
    Open,
    /// Everyone with a certificate from the client CA is an admin.
    AnyCertificate,
    Listed {
        callers: Arc<Reloading<Callers>>,
        /// If `x-forwarded-client-cert` counts: the peers beyond this machine that may set it.
        proxies: Option<Vec<Network>>,
    },
}

impl Authenticator {
    /// Knows the callers in the file at `path`, and follows its changes.
    pub fn listed_in(path: PathBuf, proxies: Option<Vec<Network>>) -> anyhow::Result<Self> {
        let callers = Reloading::start("--auth", move |files| Callers::load(&path, files))?;
        Ok(Self::Listed { callers, proxies })
    }

    /// Uses only the first credential present, so a wrong one never falls back on the proxy's certificate.
    pub fn identify(&self, headers: &HeaderMap, extensions: &Extensions) -> Result<Arc<Caller>, Error> {
        let peer = || extensions.get::<Arc<Peer>>();
        let certificate = || peer()?.certificate.as_deref();
        match self {
            Self::Open => Ok(Caller::anyone()),
            Self::AnyCertificate => {
                let names = certificate().ok_or_else(|| unknown("a client certificate is required"))?;
                Ok(Arc::new(Caller { name: peer::describe(names), role: Role::Admin, agents: None }))
            }
            Self::Listed { callers, proxies } => {
                let callers = callers.current();
                if let Some(value) = only_value(headers, AUTHORIZATION.as_str())? {
                    return callers.with_token(bearer_token(value)?);
                }
                if proxies.as_ref().zip(peer()).is_some_and(|(proxies, peer)| peer.is_local_or_in(proxies))
                    && let Some(value) = only_value(headers, forwarded::HEADER)?
                {
                    let names = forwarded::names(value)
                        .ok_or_else(|| unknown(format!("the {} header is malformed", forwarded::HEADER)))?;
                    return callers.with_certificate(&names);
                }
                let missing = || unknown("a bearer token or a client certificate is required");
                callers.with_certificate(certificate().ok_or_else(missing)?)
            }
        }
    }
}

fn unknown(reason: impl Into<String>) -> Error {
    Error::Unauthenticated(reason.into())
}

fn only_value<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a [u8]>, Error> {
    let mut values = headers.get_all(name).into_iter();
    match (values.next(), values.next()) {
        (first, None) => Ok(first.map(|value| value.as_bytes())),
        _ => Err(unknown(format!("the {name} header is repeated"))),
    }
}

fn bearer_token(value: &[u8]) -> Result<&[u8], Error> {
    const SCHEME: &[u8] = b"Bearer ";
    value
        .trim_ascii()
        .split_at_checked(SCHEME.len())
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(SCHEME))
        .map(|(_, token)| token.trim_ascii())
        .ok_or_else(|| unknown("the authorization header must be `Bearer TOKEN`"))
}
