//! A client's certificate as a proxy reports it, in Envoy's `x-forwarded-client-cert`.

use std::net::IpAddr;
use std::str::FromStr;

use super::peer::Name;

pub(super) const HEADER: &str = "x-forwarded-client-cert";

/// A range of addresses, such as `10.0.0.0/8`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Network {
    address: IpAddr,
    /// How many of an address's last bits may differ.
    host_bits: u32,
}

impl Network {
    pub(super) fn contains(self, address: IpAddr) -> bool {
        let difference = match (self.address, address) {
            (IpAddr::V4(ours), IpAddr::V4(theirs)) => u128::from(ours.to_bits() ^ theirs.to_bits()),
            (IpAddr::V6(ours), IpAddr::V6(theirs)) => ours.to_bits() ^ theirs.to_bits(),
            _ => return false,
        };
        difference.unbounded_shr(self.host_bits) == 0
    }
}

impl FromStr for Network {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = |text: &str| {
            let (address, prefix) = text.split_once('/').map_or((text, None), |(ip, bits)| (ip, Some(bits)));
            let address: IpAddr = address.parse().ok()?;
            let width: u32 = if address.is_ipv4() { 32 } else { 128 };
            let prefix = prefix.map_or(Some(width), |bits| bits.parse().ok())?;
            Some(Self { address, host_bits: width.checked_sub(prefix)? })
        };
        parse(text.trim()).ok_or("write an IP address or a range, such as 10.0.0.0/8")
    }
}

/// The names in the header's last element, which the nearest proxy wrote. What comes before it may
/// be the client's own text, so a quote out of place anywhere makes the whole header malformed.
pub(super) fn names(header: &[u8]) -> Option<Vec<Name>> {
    let (mut rest, mut names) = (str::from_utf8(header).ok()?, Vec::new());
    loop {
        let (key, after_key) = rest.split_once('=')?;
        let key = key.trim().to_ascii_lowercase();
        if !key.bytes().all(|byte| byte.is_ascii_alphabetic()) {
            return None;
        }
        let (value, after_value) = match after_key.strip_prefix('"') {
            Some(quoted) => {
                split_unescaped(quoted, &['"']).and_then(|(v, tail)| Some((v, tail.get(1..)?)))?
            }
            None => after_key.split_at(after_key.find([',', ';', '"']).unwrap_or(after_key.len())),
        };
        match key.as_str() {
            "uri" => names.push(Name::Uri(value.into())),
            "dns" => names.push(Name::dns(value)),
            "subject" => names.extend(common_names(value)?),
            _ => {}
        }
        let mut tail = after_value.chars();
        match tail.next() {
            None => return Some(names),
            Some(';') => {}
            Some(',') => names.clear(),
            Some(_) => return None,
        }
        rest = tail.as_str();
    }
}

/// Splits before the first of `marks` that no backslash escapes.
fn split_unescaped<'a>(text: &'a str, marks: &[char]) -> Option<(&'a str, &'a str)> {
    let mut escaped = false;
    let is_mark = |character| {
        let found = !escaped && marks.contains(&character);
        escaped = !escaped && character == '\\';
        found
    };
    text.find(is_mark).map(|place| text.split_at(place))
}

/// The common names in a subject written as RFC 2253 has it.
fn common_names(mut subject: &str) -> Option<Vec<Name>> {
    let mut names = Vec::new();
    while !subject.is_empty() {
        let (attribute, tail) = split_unescaped(subject, &[',', '+']).unwrap_or((subject, ""));
        if let Some(value) = attribute.strip_prefix("CN=") {
            names.push(Name::Common(unescape(value)?));
        }
        subject = tail.get(1..).unwrap_or_default();
    }
    Some(names)
}

fn unescape(value: &str) -> Option<String> {
    let (mut bytes, mut plain) = (value.bytes(), Vec::new());
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => match bytes.next()? {
                high if high.is_ascii_hexdigit() => plain.extend(hex::decode([high, bytes.next()?]).ok()?),
                itself => plain.push(itself),
            },
            _ => plain.push(byte),
        }
    }
    String::from_utf8(plain).ok()
}

#[cfg(test)]
mod tests {
    use super::super::Peer;
    use super::*;

    #[test]
    fn only_the_last_element_names_the_client() {
        let header = r#"By=a;URI=spiffe://x/far,By=b;Hash=00;Subject="CN=Zo\C3\AB\, \"Z\",O=a\,CN=b";URI=spiffe://x/near;DNS=A.test"#;
        let wanted =
            [Name::Common("Zoë, \"Z\"".into()), Name::Uri("spiffe://x/near".into()), Name::dns("a.test")];
        assert_eq!(names(header.as_bytes()).unwrap(), wanted);
        assert_eq!(names(b"URI=spiffe://x/far,Hash=00").unwrap(), []);
    }

    #[test]
    fn an_open_quote_cannot_swallow_the_proxys_element() {
        for appended in [r#"Hash=00;URI=b"#, r#"Subject="";URI=b"#, r#"Subject="CN=b";URI=b"#] {
            for sent in [r#"URI=a;By=""#, r#"URI=a;By="\"#, r#"URI=a;By=x""#, "URI=a;"] {
                assert_eq!(names(format!("{sent},{appended}").as_bytes()), None, "{sent},{appended}");
            }
        }
    }

    #[test]
    fn a_proxy_is_trusted_on_this_machine_or_in_a_listed_range() {
        let networks = ["192.0.2.0/25", "198.51.100.7", "2001:db8::/32"].map(|text| text.parse().unwrap());
        let trusts = |ip: &str| Peer::new(Some(ip.parse().unwrap()), None).is_local_or_in(&networks);
        for ip in ["127.0.0.6", "::1", "192.0.2.127", "::ffff:192.0.2.1", "198.51.100.7", "2001:db8::9"] {
            assert!(trusts(ip), "{ip}");
        }
        for ip in ["192.0.2.128", "198.51.100.6", "2001:db9::", "::192.0.2.1"] {
            assert!(!trusts(ip), "{ip}");
        }
        assert!(Peer::new(None, None).is_local_or_in(&[]));
        assert!("::/0".parse::<Network>().unwrap().contains("2001:db8::1".parse().unwrap()));
        assert!("192.0.2.0/33".parse::<Network>().is_err());
    }
}
