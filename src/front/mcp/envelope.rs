//! Finds the ids in a frame that cannot be read whole, being too long or broken inside. No I/O.

use super::message::Id;
use super::raw::{self, Members, Quoting};

const MAX_BYTES: usize = 256 << 10;

/// A frame without what nests inside its messages, such as `{"result":{},"id":7}`.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Envelope {
    text: Vec<u8>,
    depth: usize,
    quoting: Quoting,
}

impl Envelope {
    pub fn of(frame: &[u8]) -> Self {
        let mut envelope = Self::default();
        envelope.push(frame);
        envelope
    }

    pub fn push(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            if self.text.len() >= MAX_BYTES {
                return;
            }
            let (outside, kept_depth) = (self.depth, if self.text.starts_with(b"[") { 2 } else { 1 });
            match self.quoting.is_syntax(byte).then_some(byte) {
                Some(b'{' | b'[') => self.depth += 1,
                Some(b'}' | b']') => self.depth = self.depth.saturating_sub(1),
                Some(space) if space.is_ascii_whitespace() => continue,
                _ => {}
            }
            if outside.min(self.depth) <= kept_depth {
                self.text.push(byte);
            }
        }
    }

    /// Tells a broken message from a line of the server's log.
    pub fn begins_as_message(&self) -> bool {
        self.text.starts_with(b"{\"") || self.text.starts_with(b"[{\"")
    }

    /// The ids of the requests that the frame answers. `None` if any request could be affected: the ids
    /// are unreadable, or the frame is a request from the server that will get no reply.
    pub fn answered(&self) -> Option<Vec<Id>> {
        let mut ids = Vec::new();
        for item in raw::items(str::from_utf8(&self.text).ok()?).ok()?.1 {
            let members = Members::of(item)?;
            match (members.get("method"), members.get("id")) {
                (Some(_), None) => {}
                (None, Some(id)) => ids.push(Id::of(id)?),
                _ => return None,
            }
        }
        Some(ids)
    }

    /// The id of a frame that is one request.
    pub fn request_id(&self) -> Option<Id> {
        let members = Members::of(str::from_utf8(&self.text).ok()?)?;
        members.get("method").and(members.get("id")).and_then(Id::of_request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_ids_of_the_messages_themselves_count() {
        let ids = |text: &str| {
            Some(Vec::from_iter(Envelope::of(text.as_bytes()).answered()?.iter().map(Id::exact)))
        };
        assert_eq!(ids(r#"{"result": {"id": 1, "a": ["\"}", oops]}, "id": 2}"#).unwrap(), ["2"]);
        assert_eq!(
            ids(r#" [{"id":"a b","error":{}}, {"method":"m","params":{"id":1}}]"#).unwrap(),
            [r#""a b""#]
        );
        for unknown in [r#"{"id":1,"result":{"#, r#"{"id":1,"method":"m"}"#, "a log"] {
            assert_eq!(ids(unknown), None, "{unknown}");
        }
    }
}
