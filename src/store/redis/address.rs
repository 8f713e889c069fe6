//! A Redis URL. Nothing here ever shows the credentials in it.

use std::fmt;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo};

pub(crate) struct Address {
    pub(super) is_cluster: bool,
    /// One server, or the cluster's nodes to ask first.
    pub(super) nodes: Vec<ConnectionInfo>,
}

impl Address {
    /// `SCHEME://[[USER]:PASSWORD@]HOST[:PORT][,HOST[:PORT]…][/DATABASE]`
    pub fn parse(url: &str) -> Result<Self, &'static str> {
        const MALFORMED: &str = "write it as redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE]";
        let (scheme, rest) = url.trim().split_once("://").ok_or(MALFORMED)?;
        let (scheme, is_cluster) =
            scheme.strip_suffix("+cluster").map_or((scheme, false), |plain| (plain, true));
        // Split by hand, so that no part of a password with a `/` or an `@` is taken for the host.
        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = credentials.split_once(':').unwrap_or(("", credentials));
        let [user, password] = [user, password].map(|part| {
            percent_encode(&percent_decode_str(part).collect::<Vec<_>>(), NON_ALPHANUMERIC).to_string()
        });
        if rest.contains(['?', '#']) {
            return Err("a Redis URL takes no options after `?` or `#`");
        }
        let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
        if !is_cluster && hosts.contains(',') {
            return Err("several hosts need redis+cluster://");
        }
        let node = |host| format!("{scheme}://{user}:{password}@{host}/{database}").into_connection_info();
        let nodes = hosts.split(',').map(node).collect::<Result<_, _>>().map_err(|_| MALFORMED)?;
        Ok(Self { is_cluster, nodes })
    }

    /// This address with more of the cluster's nodes, each given as `HOST:PORT`.
    pub(super) fn with_nodes(&self, more: &[String]) -> Self {
        let like_the_first = |node: &String| {
            let (first, (name, number)) = (self.nodes.first()?, node.rsplit_once(':')?);
            let mut addr = first.addr().clone();
            if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } = &mut addr {
                (*host, *port) = (name.trim_matches(['[', ']']).into(), number.parse().ok()?);
            }
            self.nodes.iter().all(|given| *given.addr() != addr).then(|| first.clone().set_addr(addr))
        };
        let nodes = self.nodes.iter().cloned().chain(more.iter().filter_map(like_the_first)).collect();
        Self { is_cluster: self.is_cluster, nodes }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts: Vec<_> = self.nodes.iter().map(|node| node.addr().to_string()).collect();
        formatter.write_str(&hosts.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_are_read_whole_and_never_shown() {
        for (url, user, password, shown) in [
            ("redis://cache", None, None, "cache:6379"),
            ("redis://:p%40ss@cache:1/2", None, Some("p@ss"), "cache:1"),
            ("redis://secret@cache", None, Some("secret"), "cache:6379"),
            ("rediss://me:a/b@c#d?e:f,g@cache", Some("me"), Some("a/b@c#d?e:f,g"), "cache:6379"),
            ("redis+cluster://:pw@one:1,two:2", None, Some("pw"), "one:1,two:2"),
        ] {
            let address = Address::parse(url).unwrap();
            assert_eq!(address.to_string(), shown);
            for settings in address.nodes.iter().map(ConnectionInfo::redis_settings) {
                assert_eq!((settings.username(), settings.password()), (user, password));
            }
        }
    }
}
