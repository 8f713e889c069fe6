//! What a connection says about its other end.

use std::net::IpAddr;

use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use super::Network;
use crate::model::json::{excerpt, printable};

/// The listener puts this in the extensions of each request.
pub(crate) struct Peer {
    /// `None` on a Unix socket.
    address: Option<IpAddr>,
    /// The names in its verified certificate.
    pub(super) certificate: Option<Vec<Name>>,
}

impl Peer {
    /// `certificate` is in DER, and has been verified.
    pub fn new(address: Option<IpAddr>, certificate: Option<&[u8]>) -> Self {
        Self { address: address.map(|ip| ip.to_canonical()), certificate: certificate.and_then(names_in) }
    }

    pub(super) fn is_local_or_in(&self, networks: &[Network]) -> bool {
        self.address.is_none_or(|ip| ip.is_loopback() || networks.iter().any(|network| network.contains(ip)))
    }
}

/// A name that a certificate gives its holder. One kind never matches another.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Name {
    /// Such as a SPIFFE id.
    Uri(String),
    /// In lower case.
    Dns(String),
    Common(String),
}

impl Name {
    pub fn dns(name: &str) -> Self {
        Self::Dns(name.to_ascii_lowercase())
    }
}

/// The holder of `names`, fit for a log.
pub(super) fn describe(names: &[Name]) -> String {
    match names.first() {
        Some(Name::Uri(name) | Name::Dns(name) | Name::Common(name)) => printable(&excerpt(name)).into(),
        None => "a holder with no name".into(),
    }
}

fn names_in(der: &[u8]) -> Option<Vec<Name>> {
    let (_, certificate) = X509Certificate::from_der(der).ok()?;
    let alternatives = certificate.subject_alternative_name().ok()?;
    let alternatives =
        alternatives.iter().flat_map(|names| &names.value.general_names).filter_map(|name| match name {
            GeneralName::URI(uri) => Some(Name::Uri((*uri).into())),
            GeneralName::DNSName(name) => Some(Name::dns(name)),
            _ => None,
        });
    let common = certificate.subject().iter_common_name().filter_map(|name| name.as_str().ok());
    Some(alternatives.chain(common.map(|name| Name::Common(name.into()))).collect())
}
