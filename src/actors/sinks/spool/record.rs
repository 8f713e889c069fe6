//! One line of a segment: `MARK CHECKSUM ID BODY`. Spools on disk depend on it.

use bytes::Bytes;
use sha2::{Digest, Sha256};

use super::Payload;
use crate::actors::sinks::shape;

const WAITING: u8 = b'+';
/// Written over the mark. One byte cannot be half written.
pub(super) const DONE: u8 = b'-';

fn checksum(id: &[u8], body: &[u8]) -> String {
    let digest = Sha256::new().chain_update(id).chain_update(b" ").chain_update(body).finalize();
    hex::encode(digest.into_iter().take(8).collect::<Vec<_>>())
}

pub(super) fn write(payload: &Payload, out: &mut Vec<u8>) {
    let id = payload.id.as_bytes();
    out.extend([&[WAITING], checksum(id, &payload.body).as_bytes(), id, &payload.body].join(&b' '));
    out.push(b'\n');
}

pub(super) fn is_done(line: &[u8]) -> bool {
    line.first() == Some(&DONE)
}

/// `None` if the line is damaged.
pub(super) fn read(line: &Bytes) -> Option<Payload> {
    let mut words = line.strip_suffix(b"\n")?.splitn(4, |&byte| byte == b' ').skip(1);
    let (sum, id, body) = (words.next()?, words.next()?, words.next()?);
    let payload = Payload {
        id: str::from_utf8(id).ok()?.into(),
        body: line.slice_ref(body),
        dialect: shape::dialect_of(body),
    };
    (sum == checksum(id, body).as_bytes()).then_some(payload)
}
