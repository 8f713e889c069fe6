//! The hosts that an argument names, as a URL or as mail addresses.

use std::net::Ipv4Addr;

use serde_json::Value;

use crate::rules::location::host_of;

/// Domains, each with its subdomains. `*.example.com` stands for the subdomains alone.
pub(crate) struct Domains(Vec<(String, bool)>);

impl Domains {
    pub fn new<'a>(domains: impl IntoIterator<Item = &'a str>) -> Result<Self, String> {
        let read = |text: &str| {
            let below = text.strip_prefix("*.");
            let bare = below.unwrap_or(text).trim_start_matches(['@', '.']);
            let host = host_of(bare).filter(|_| !bare.contains(['/', '@', '*']));
            let host =
                host.ok_or_else(|| format!("`{}` is not a domain", crate::model::json::excerpt(text)))?;
            Ok((host.into_owned(), below.is_none()))
        };
        domains.into_iter().map(read).collect::<Result<_, _>>().map(Self)
    }

    pub fn contains(&self, host: &str) -> bool {
        self.0.iter().any(|(domain, with_itself)| {
            host.strip_suffix(domain)
                .is_some_and(|sub| sub.ends_with('.') || (sub.is_empty() && *with_itself))
        })
    }
}

/// The addresses in `a@x.test, Bo <b@y.test>`. A part that is no plain address is kept as written.
pub(crate) fn addresses_in(text: &str) -> impl Iterator<Item = &str> {
    text.split([',', ';', '\n']).map(str::trim).filter(|part| !part.is_empty()).map(|part| {
        match part.strip_suffix('>').and_then(|rest| rest.split_once('<')) {
            Some((name, address)) if !name.contains('@') => address.trim(),
            _ => part,
        }
    })
}

/// Every host in a text or a list of texts; `None` if any part could be read in more than one way.
pub(crate) fn hosts_in(value: &Value) -> Option<Vec<String>> {
    let text = match value {
        Value::String(text) => text.trim(),
        Value::Array(items) => return Some(items.iter().map(hosts_in).collect::<Option<Vec<_>>>()?.concat()),
        _ => return None,
    };
    let is_scheme = |word: &str| !word.contains(['@', '/', ',', ';']) && !word.contains(char::is_whitespace);
    if let Some((_, rest)) = text.split_once("://").filter(|(scheme, _)| is_scheme(scheme)) {
        return hosts_in_url(text, rest);
    }
    let host = |part: &str| {
        let is_plain = match part.split_once('@') {
            // As a URL, `a.test/@b.test` goes to one host, and as an address to the other.
            Some((_, domain)) => !domain.contains('@') && !part.contains(['/', '?', '#', '%', '!']),
            None => true,
        };
        host_of(part).filter(|_| is_plain).map(String::from)
    };
    addresses_in(text).map(host).collect()
}

/// The host of a URL, and then each domain that a mail parser would find in it. `rest` follows `://`.
fn hosts_in_url(url: &str, rest: &str) -> Option<Vec<String>> {
    let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let follows =
        |marks: &[char], what: &str| url.split_once(marks).is_some_and(|(_, more)| more.contains(what));
    // More text after a URL may be a second one, or to a mail parser another recipient.
    if url.contains(char::is_whitespace)
        || follows(&[',', ';', '<', '('], "@")
        || follows(&[',', ';'], "://")
        || authority.matches('@').count() > 1
    {
        return None;
    }
    let mut hosts = vec![host_of(url)?.into_owned()];
    for after in path.split('@').skip(1) {
        let ends_name = |c: char| c.is_ascii() && !c.is_ascii_alphanumeric() && !"-._".contains(c);
        let (name, more) = after.split_at(after.find(ends_name).unwrap_or(after.len()));
        // A comment, a quotation or an address in brackets may carry the domain on.
        if more.starts_with(['(', '[', '"', '\\']) {
            return None;
        }
        let name = name.trim_end_matches('.');
        let is_domain = match name.rsplit_once(['.', '。', '．', '｡']) {
            // A version, such as `1.2.3`, ends in a number.
            Some((_, ending)) if ending.starts_with(|c: char| c.is_ascii_digit()) => {
                name.parse::<Ipv4Addr>().is_ok()
            }
            dotted => dotted.is_some(),
        };
        if is_domain {
            hosts.push(host_of(name)?.into_owned());
        }
    }
    Some(hosts)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn no_host_hides_behind_another() {
        for (value, hosts) in [
            (json!("https://a.test@B.test/x?to=c@d.test,e"), Some("b.test d.test")),
            (json!("https://a.test/spy@b.test"), Some("a.test b.test")),
            (json!("https://a.test/?spy@B.test."), Some("a.test b.test")),
            (json!("https://a.test/@b.test#x@203.0.113.5"), Some("a.test b.test 203.0.113.5")),
            (json!("https://a.test/@user/pkg@1.2.3/x,y"), Some("a.test")),
            (json!("https://a.test/go?to=https://b.test/"), Some("a.test")),
            (json!("https://a.test/spy@b(x).test"), None),
            (json!("https://a.test/spy@[203.0.113.5]"), None),
            (json!("https://spy@b.test:x@a.test/"), None),
            (json!("https://a.test/,https://b.test/"), None),
            (json!("https://a.test/;x=https://b.test/"), None),
            (json!("a.test;https://b.test/"), Some("a.test b.test")),
            (json!("x@a.test,y@b.test"), Some("a.test b.test")),
            (json!(["Bo <x@A.test>; y@b.test", "c.test:80/x"]), Some("a.test b.test c.test")),
            (json!("x@a.test y@b.test"), None),
            (json!("x@a.test <y@b.test>"), None),
            (json!("x@a.test@b.test"), None),
            (json!("a.test/@b.test"), None),
            (json!("https://a.test/ https://b.test/"), None),
            (json!("x://a.test/,spy@b.test"), None),
            (json!("https://a.test/?x;spy@b.test"), None),
            (json!("https://a.test/<spy@b.test>"), None),
            (json!("x://spy@b.test,y@a.test"), None),
            (json!(["a.test", 1]), None),
        ] {
            assert_eq!(hosts_in(&value).map(|hosts| hosts.join(" ")).as_deref(), hosts, "{value}");
        }
    }

    #[test]
    fn a_domain_covers_its_subdomains_only() {
        let domains = Domains::new(["a.test", "*.b.test"]).unwrap();
        let inside =
            ["a.test", "x.a.test", "xa.test", "b.test", "x.b.test"].map(|host| domains.contains(host));
        assert_eq!(inside, [true, true, false, false, true]);
    }
}
