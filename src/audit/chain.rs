//! The envelope of a line, which ties it to the line before it:
//!
//! `{"v":1,"seq":7,"keyed":false,…,"prev":"<64 hex>","hash":"<64 hex>"}`
//!
//! `hash` covers every byte before `,"hash":`, so checking a line needs no JSON parser and no
//! canonical form.

use std::str::FromStr;

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

pub(super) const VERSION: u64 = 1;
pub(super) const LINE_START: &[u8] = br#"{"v":"#;

type Hash = [u8; 32];

/// What lines are hashed with: HMAC-SHA-256 under a secret or, by default, plain SHA-256.
#[derive(Clone, Default)]
pub(crate) struct Key(Option<Hmac<Sha256>>);

impl Key {
    pub fn secret(secret: &[u8]) -> anyhow::Result<Self> {
        anyhow::ensure!(!secret.is_empty(), "the audit secret is empty");
        Ok(Self(Some(Hmac::new_from_slice(secret)?)))
    }

    pub fn is_secret(&self) -> bool {
        self.0.is_some()
    }

    fn hash(&self, bytes: &[u8]) -> Hash {
        match &self.0 {
            Some(mac) => mac.clone().chain_update(bytes).finalize().into_bytes().into(),
            None => Sha256::digest(bytes).into(),
        }
    }

    /// Appends the line that follows `head`, and returns the new head. `object` is compact JSON
    /// with at least one member.
    pub(super) fn seal(&self, head: Head, object: &str, out: &mut Vec<u8>) -> Head {
        let (start, seq, keyed) = (out.len(), head.seq.saturating_add(1), self.is_secret());
        let members = object.get(1..object.len().saturating_sub(1)).unwrap_or_default();
        out.extend_from_slice(format!(r#"{{"v":{VERSION},"seq":{seq},"keyed":{keyed},"#).as_bytes());
        out.extend_from_slice(members.as_bytes());
        out.extend_from_slice(format!(r#","prev":"{}""#, hex::encode(head.hash)).as_bytes());
        let hash = self.hash(out.get(start..).unwrap_or_default());
        out.extend_from_slice(format!(",\"hash\":\"{}\"}}\n", hex::encode(hash)).as_bytes());
        Head { seq, hash }
    }
}

/// A line's number in the chain and its hash, written `SEQ:HASH`. The default stands before line 1.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Head {
    pub seq: u64,
    pub hash: Hash,
}

impl std::fmt::Display for Head {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.seq, hex::encode(self.hash))
    }
}

impl FromStr for Head {
    type Err = &'static str;

    /// A bare hash has the number 0, which no line has.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (seq, hash) = text.trim().split_once(':').unwrap_or(("0", text.trim()));
        let head = seq.parse().ok().zip(hash_of(hash.to_ascii_lowercase().as_bytes()));
        head.map(|(seq, hash)| Self { seq, hash }).ok_or("write it as `audit verify` prints it: SEQ:HASH")
    }
}

/// The envelope of one line.
pub(super) struct SealedLine<'a> {
    pub version: u64,
    pub keyed: bool,
    pub head: Head,
    /// The head that the line claims to follow.
    pub follows: Head,
    /// The record's own members.
    pub members: &'a [u8],
    covered: &'a [u8],
}

impl<'a> SealedLine<'a> {
    pub fn read(line: &'a [u8]) -> Option<Self> {
        let (covered, hash) = last_hash(line.strip_suffix(b"}")?, br#","hash":""#)?;
        let (rest, prev) = last_hash(covered, br#","prev":""#)?;
        let (version, rest) = first_value(rest, LINE_START)?;
        let (seq, rest) = first_value::<u64>(rest, br#""seq":"#)?;
        let (keyed, members) = first_value(rest, br#""keyed":"#)?;
        let follows = Head { seq: seq.checked_sub(1)?, hash: prev };
        Some(Self { version, keyed, head: Head { seq, hash }, follows, members, covered })
    }

    pub fn is_sealed_by(&self, key: &Key) -> bool {
        self.keyed == key.is_secret() && bool::from(key.hash(self.covered).ct_eq(&self.head.hash))
    }
}

/// Only lower case, so that a line has one spelling.
fn hash_of(digits: &[u8]) -> Option<Hash> {
    let mut hash = Hash::default();
    hex::decode_to_slice(digits, &mut hash).ok()?;
    (!digits.iter().any(u8::is_ascii_uppercase)).then_some(hash)
}

fn last_hash<'a>(text: &'a [u8], name: &[u8]) -> Option<(&'a [u8], Hash)> {
    let (before, digits) = text.strip_suffix(b"\"")?.split_last_chunk::<64>()?;
    Some((before.strip_suffix(name)?, hash_of(digits)?))
}

fn first_value<'a, T: FromStr>(text: &'a [u8], name: &[u8]) -> Option<(T, &'a [u8])> {
    let mut parts = text.strip_prefix(name)?.splitn(2, |&byte| byte == b',');
    Some((str::from_utf8(parts.next()?).ok()?.parse().ok()?, parts.next()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_byte_of_a_line_can_change_unnoticed() {
        for key in [Key::default(), Key::secret(b"k").unwrap()] {
            let mut line = Vec::new();
            let head = key.seal(Head::default(), r#"{"event":"stop"}"#, &mut line);
            line.pop();
            let sealed = SealedLine::read(&line).unwrap();
            assert!(sealed.is_sealed_by(&key));
            assert_eq!((sealed.head, sealed.follows), (head, Head::default()));
            assert_eq!(head.to_string().parse(), Ok(head));
            for (place, bit) in (0..line.len()).flat_map(|place| [(place, 1), (place, 0x20)]) {
                let mut edited = line.clone();
                edited[place] ^= bit;
                let sealed = SealedLine::read(&edited);
                assert!(!sealed.is_some_and(|sealed| sealed.is_sealed_by(&key)), "byte {place}");
            }
        }
    }
}
