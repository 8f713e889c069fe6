//! Reads a host as the current dialect does: nothing is decoded, and whatever is not plain is refused.

use std::borrow::Cow;
use std::net::Ipv6Addr;

/// The host that a URL or a bare authority names, in lower case and without a final dot.
pub(super) fn strictly(text: &str) -> Option<Cow<'_, str>> {
    let text = text.trim();
    let is_scheme = |word: &str| {
        word.starts_with(|c: char| c.is_ascii_alphabetic())
            && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte))
    };
    let rest = text.split_once("://").filter(|(scheme, _)| is_scheme(scheme)).map_or(text, |(_, rest)| rest);
    let authority = rest.split(['/', '?', '#']).next()?;
    if authority.contains(|c: char| c == '\\' || c.is_whitespace() || c.is_control()) {
        return None;
    }
    // A second `@` stays, and is then no part of a label.
    let host = authority.split_once('@').map_or(authority, |(_, host)| host);
    let is_port = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let host = host.rsplit_once(':').filter(|(_, port)| is_port(port)).map_or(host, |(host, _)| host);
    let host = host.strip_suffix('.').unwrap_or(host);
    let is_label = |label: &str| {
        label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
            && !(label.is_empty() || label.starts_with('-') || label.ends_with('-'))
    };
    let is_plain = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) => address.parse::<Ipv6Addr>().is_ok(),
        None => host.split('.').all(is_label),
    };
    is_plain.then(|| match host.contains(|c: char| c.is_ascii_uppercase()) {
        true => host.to_ascii_lowercase().into(),
        false => host.into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_host_is_read() {
        for (text, host) in [
            (" git+ssh://kim:pw@Code.Corp.test.:22/x\n", Some("code.corp.test")),
            ("corp.test:", Some("corp.test")),
            ("[FE80::1]:443", Some("[fe80::1]")),
            ("other.test/go?to=https://corp.test", Some("other.test")),
            ("0x7f.1", Some("0x7f.1")),
            ("a@b@corp.test", None),
            ("corp.test:http", None),
            ("corp.test..", None),
            ("//corp.test", None),
            ("1a://corp.test", Some("1a")),
            ("::1", None),
            ("[corp.test]", None),
            ("my_host.corp.test", None),
            ("-a.corp.test", None),
            ("\u{212A}im.corp.test", None),
            ("other.test\\@corp.test", None),
            ("a b@corp.test", None),
            ("", None),
        ] {
            assert_eq!(strictly(text).as_deref(), host, "{text}");
        }
    }
}
