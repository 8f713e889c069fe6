//! The canonical form of a link, and the broader links (shorter path, parent domain) it may derive from.

use std::net::Ipv4Addr;

use percent_encoding::percent_decode_str;
use unicode_normalization::char::is_combining_mark;
use url::{Host, Url};

use super::fold;

/// Without a scheme, `www.` or a path, only these endings tell a host from a file or a field. The public
/// suffix list cannot: `main.rs`, `setup.py` and `user.name` all end in a top-level domain.
const ENDINGS: [&str; 10] = ["com", "net", "org", "io", "co", "info", "biz", "xyz", "dev", "ai"];
/// Endings that are kept for examples and private networks, and so are on no public list.
const PRIVATE_ENDINGS: [&str; 8] = ["example", "test", "invalid", "local", "internal", "corp", "home", "lan"];
/// How many shorter paths, and how many parent domains, are tried.
const MAX_WIDER: usize = 8;

/// A URL without its scheme, `www.`, default port and final slash.
pub(in crate::rules) struct Link {
    user: String,
    /// With its port.
    pub host: String,
    /// The host without its port. Local and doubtful hosts keep the port: `localhost:3000`, `main.rs:12`.
    pub name: String,
    pub(super) rest: String,
    /// Nothing but its dots and slashes makes it a link, so in code it may be a package or a file.
    pub is_bare: bool,
    /// It names the machine that opens it.
    pub is_loopback: bool,
}

pub(super) fn is_emoji(c: char) -> bool {
    matches!(c, '\u{2600}'..='\u{27bf}' | '\u{1f000}'..='\u{1faff}')
}

pub(super) fn is_in_name(c: char) -> bool {
    c.is_alphanumeric() || "-._%".contains(c) || (!c.is_ascii() && (is_combining_mark(c) || is_emoji(c)))
}

fn has_scheme(piece: &str) -> bool {
    piece.split_once(':').is_some_and(|(scheme, rest)| {
        let is_scheme = scheme.starts_with(|c: char| c.is_ascii_alphabetic())
            && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte));
        // Browsers accept `http:` and `https:` without the slashes.
        (is_scheme && rest.starts_with("//")) || (matches!(scheme, "http" | "https") && rest.contains('.'))
    })
}

/// A label such as `xn--a` is invalid Punycode, but DNS resolves it, so it must still count as a host.
fn parse_url(text: &str) -> Option<Url> {
    let edits = [("%78", "x"), ("%58", "x"), ("%6e", "n"), ("%4e", "n"), ("%2d", "-"), ("xn--", "xn__")];
    let without_prefix = || edits.iter().fold(text.to_string(), |text, (from, to)| text.replace(from, to));
    Url::parse(text).or_else(|_| Url::parse(&without_prefix())).ok()
}

/// Parses a piece that has no scheme as a URL. The flag says whether it is certainly a link.
fn without_scheme(piece: &str) -> Option<(Url, bool)> {
    let text = piece.strip_prefix("//").unwrap_or(piece);
    let (host, more) = text.split_at(text.find(['/', '?', '#', ':']).unwrap_or(text.len()));
    let (name, ending) = host.trim_end_matches('.').rsplit_once('.')?;
    if name.is_empty() || !host.chars().all(is_in_name) {
        return None;
    }
    let is_ending =
        (ending.len() > 1 && ending.chars().all(char::is_alphabetic)) || ending.starts_with("xn--");
    let is_address = host.parse::<Ipv4Addr>().is_ok();
    let is_certain = name.starts_with("www.")
        || ENDINGS.contains(&ending)
        || (is_address && !more.is_empty())
        || ((is_address || is_ending) && text.len() < piece.len());
    // `Shop.Web/Program.cs` and `HEAD..origin/main` name no host that anyone could own.
    let may_exist = || {
        let is_listed = !ending.is_ascii() || psl2::lookup(host).is_none_or(|host| host.is_known());
        !host.contains("..") && (is_listed || PRIVATE_ENDINGS.contains(&ending))
    };
    if !is_certain && (!is_ending || more.is_empty() || !may_exist()) {
        return None;
    }
    let url = parse_url(&format!("http://{text}")).or_else(|| {
        // The `host:path` form of scp and git.
        let path = more.strip_prefix(':').filter(|path| is_certain && !path.contains('@'))?;
        parse_url(&format!("http://{host}/{}", path.trim_start_matches('/')))
    })?;
    Some((url, is_certain || more.contains('/')))
}

impl Link {
    /// Parses a folded piece; `None` unless the whole piece is one link.
    pub fn parse(piece: &str) -> Option<Self> {
        let (url, is_certain) =
            if has_scheme(piece) { (parse_url(piece)?, true) } else { without_scheme(piece)? };
        let name = url.host_str()?.trim_end_matches('.');
        let is_bare = !has_scheme(piece) && !piece.starts_with("//") && !name.starts_with("www.");
        let is_loopback = match url.host()? {
            Host::Domain(_) => name == "localhost",
            Host::Ipv4(ip) => ip.is_loopback() || ip.is_unspecified(),
            Host::Ipv6(ip) => ip.is_loopback(),
        };
        let name = name.strip_prefix("www.").unwrap_or(name);
        let host = url.port().map_or_else(|| name.into(), |port| format!("{name}:{port}"));
        let is_local = !name.contains('.') || matches!(url.host(), Some(Host::Ipv4(ip)) if ip.is_loopback());
        let name = if is_certain && !is_local { name.into() } else { host.clone() };
        let user = match (url.username(), url.password()) {
            ("", None) => String::new(),
            (name, password) => format!("{name}:{}@", password.unwrap_or_default()),
        };
        let mut rest = url.path().trim_end_matches('/').to_string();
        rest.extend(url.query().map(|query| format!("?{query}")));
        rest.extend(url.fragment().map(|fragment| format!("#{fragment}")));
        let rest = fold(&percent_decode_str(&rest).decode_utf8_lossy());
        Some(Self { is_loopback: is_loopback && user.is_empty(), user, host, name, rest, is_bare })
    }

    pub fn whole(&self) -> String {
        format!("{}{}{}", self.user, self.host, self.rest)
    }

    /// The link with ever shorter paths, down to the bare host, in case data was appended to a known link.
    pub fn shorter(&self) -> Vec<String> {
        self.paths_on(&self.host)
    }

    /// Links that may or may not have the same owner: this link without its port, then its parent domains.
    pub fn related(&self) -> Vec<String> {
        let mut related = Vec::new();
        if self.name != self.host {
            related.push(format!("{}{}", self.name, self.rest));
            related.extend(self.paths_on(&self.name));
        }
        if self.name.parse::<Ipv4Addr>().is_err() {
            // A public suffix, such as `co.uk` or `github.io`, has no one owner, so it is no parent.
            let labels = psl2::lookup(&self.name).map_or(1, |name| name.suffix().split('.').count());
            let dots = self.name.rmatch_indices('.').skip(labels).take(MAX_WIDER);
            let parents: Vec<_> = dots.filter_map(|(at, _)| self.name.get(at + 1..)).collect();
            related.extend(parents.into_iter().rev().map(String::from));
        }
        related
    }

    fn paths_on(&self, host: &str) -> Vec<String> {
        let cuts = self.rest.match_indices(['/', '?', '#', '=']).map(|(at, _)| at).filter(|&at| at > 0);
        let paths = cuts.take(MAX_WIDER).filter_map(|at| self.rest.get(..at));
        let mut links: Vec<_> = [""].into_iter().chain(paths).map(|path| format!("{host}{path}")).collect();
        links.reverse();
        links
    }
}
