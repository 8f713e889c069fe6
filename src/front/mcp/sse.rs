//! Splits a stream of server-sent events, holding back no more than the event being read. No I/O.

/// One event as it was written, or bytes between events.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Event(pub Vec<u8>);

#[derive(Default)]
pub(super) struct Events {
    event: Vec<u8>,
    /// Where the line being read starts in `event`.
    line_start: usize,
    after_return: bool,
}

impl Events {
    /// The events that `chunk` completes. A comment between events is one of its own.
    pub fn push(&mut self, chunk: &[u8]) -> Vec<Event> {
        let mut complete: Vec<Event> = Vec::new();
        for &byte in chunk {
            let ends_crlf = std::mem::replace(&mut self.after_return, byte == b'\r') && byte == b'\n';
            if ends_crlf && self.event.is_empty() {
                match complete.last_mut() {
                    Some(last) => last.0.push(byte),
                    None => complete.push(Event(vec![byte])),
                }
                continue;
            }
            let is_blank = self.event.len() == self.line_start;
            self.event.push(byte);
            if matches!(byte, b'\r' | b'\n') {
                if !ends_crlf && (is_blank || (self.line_start == 0 && self.event.starts_with(b":"))) {
                    complete.push(Event(std::mem::take(&mut self.event)));
                }
                self.line_start = self.event.len();
            }
        }
        complete
    }

    pub fn held_back(&self) -> usize {
        self.event.len()
    }

    /// The unfinished event at the end of the stream, which some clients treat as complete.
    pub fn finish(&mut self) -> Option<Event> {
        Some(Event(std::mem::take(self).event)).filter(|rest| !rest.0.is_empty())
    }
}

fn value_of<'a>(line: &'a [u8], field: &str) -> Option<&'a [u8]> {
    let rest = line.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(line).strip_prefix(field.as_bytes())?;
    if rest.is_empty() { Some(rest) } else { rest.strip_prefix(b": ").or(rest.strip_prefix(b":")) }
}

impl Event {
    pub fn message(text: &str) -> Self {
        Self(b"event: message".into()).with_data(Some(text))
    }

    fn lines(&self) -> impl Iterator<Item = &[u8]> {
        self.0.split(|byte| matches!(byte, b'\r' | b'\n')).filter(|line| !line.is_empty())
    }

    pub fn data(&self) -> Vec<u8> {
        self.lines().filter_map(|line| value_of(line, "data")).collect::<Vec<_>>().join(&b'\n')
    }

    /// The event's id, which a client sends to resume the stream after this event.
    pub fn id(&self) -> Option<&[u8]> {
        self.lines().filter_map(|line| value_of(line, "id")).last()
    }

    /// The same event with other data, or with none.
    pub fn with_data(&self, text: Option<&str>) -> Self {
        let mut event = Vec::new();
        for line in self.lines().filter(|line| value_of(line, "data").is_none()) {
            event.extend([line, b"\n"].concat());
        }
        for line in text.iter().flat_map(|text| text.split(['\r', '\n'])) {
            event.extend(["data: ", line, "\n"].concat().into_bytes());
        }
        event.push(b'\n');
        Self(event)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_do_not_depend_on_where_reads_end_and_no_byte_is_lost() {
        let stream =
            "\u{FEFF}data:é\n\n: ping\r\nid: 1\r\ndata: a\r\n: c\r\ndata:  b\r\n\r\ndata: x\r\rdata: cut"
                .as_bytes();
        for size in 1..=stream.len() {
            let mut events = Events::default();
            let mut seen: Vec<_> = stream.chunks(size).flat_map(|chunk| events.push(chunk)).collect();
            seen.extend(events.finish());
            let data: Vec<_> = seen.iter().map(Event::data).filter(|data| !data.is_empty()).collect();
            assert_eq!(data, ["é", "a\n b", "x", "cut"].map(str::as_bytes), "{size}");
            assert_eq!(seen.into_iter().flat_map(|event| event.0).collect::<Vec<_>>(), stream);
        }
    }

    #[test]
    fn a_comment_passes_at_once_and_new_data_keeps_the_other_fields() {
        assert_eq!(Events::default().push(b": ping\n"), [Event(b": ping\n".into())]);
        let event = Event(b"id: 7\r\ndata: old\r\n\r\n".into());
        assert_eq!(event.id(), Some(&b"7"[..]));
        assert_eq!(event.with_data(Some("{\n}")).0, b"id: 7\ndata: {\ndata: }\n\n");
    }
}
