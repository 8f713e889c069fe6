//! Checks a chain line by line, and says where and how it first breaks.

use std::sync::Arc;

use super::chain::{Head, Key, SealedLine, VERSION};
use super::{Kind, Summary, record};
use crate::model::named;

named! {
    pub(crate) enum Fault as "fault" {
        Edited = "edited",
        Removed = "removed",
        Reordered = "reordered",
        Repeated = "repeated",
        Unkeyed = "unkeyed",
        Cut = "cut",
        Rewritten = "rewritten",
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Place {
    pub file: Arc<str>,
    pub line: u64,
}

impl std::fmt::Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}: line {}", self.file, self.line)
    }
}

#[derive(Debug)]
pub(crate) struct Break {
    pub place: Place,
    pub fault: Fault,
    pub message: String,
}

#[derive(Default)]
pub(crate) struct Verifier {
    key: Key,
    /// A previously saved head that the chain must contain, until it is found.
    earlier: Option<Head>,
    allow_pruned: bool,
    last_place: Place,
    broken: Option<Break>,
    /// After a jump, the number that was due. If it turns up later, the lines were reordered.
    due: Option<u64>,
    pub head: Head,
    pub lines: u64,
    /// Some line is keyed and no secret is given, so only the numbering and the links were checked.
    pub lacks_secret: bool,
    /// Events that `gap` lines say were dropped.
    pub dropped: u64,
    /// Starts that did not follow a clean stop.
    pub interruptions: u64,
    /// Calls that may have changed the store with no line for the change.
    pub unknown_outcomes: u64,
}

impl Verifier {
    pub fn new(key: Key, earlier: Option<Head>, allow_pruned: bool) -> Self {
        Self { key, earlier, allow_pruned, ..Self::default() }
    }

    /// Whether further lines can change the answer.
    pub fn wants_more(&self) -> bool {
        self.broken.is_none() || self.due.is_some()
    }

    /// Fails only on a line in a newer format, which does not count as a break in the chain.
    pub fn check(&mut self, place: Place, line: &[u8]) -> Result<(), String> {
        let sealed = SealedLine::read(line);
        if let Some(broken) = &mut self.broken {
            if let Some(due) = self.due.take_if(|due| sealed.is_some_and(|sealed| sealed.head.seq == *due)) {
                broken.fault = Fault::Reordered;
                broken.message = format!("record {due} belongs here, and is at {place}");
            }
            return Ok(());
        }
        let Some(sealed) = sealed else {
            let message = "it is not a line of a Pathwarden audit chain".into();
            self.broken = Some(Break { place, fault: Fault::Edited, message });
            return Ok(());
        };
        self.broken = self.break_at(&place, &sealed);
        if self.broken.is_some() {
            return Ok(());
        }
        if sealed.version != VERSION {
            return Err(record::newer(sealed.version));
        }
        if [&br#""event":"gap""#[..], br#""event":"start""#, br#""event":"outcome_unknown""#]
            .iter()
            .any(|start| sealed.members.starts_with(start))
        {
            match Summary::read(line)? {
                Summary { event: Kind::Gap, count, .. } => {
                    self.dropped = self.dropped.saturating_add(count.unwrap_or(0))
                }
                Summary { event: Kind::OutcomeUnknown, .. } => self.unknown_outcomes += 1,
                start => self.interruptions += u64::from(start.reason.is_some()),
            }
        }
        (self.head, self.last_place, self.lines) = (sealed.head, place, self.lines + 1);
        Ok(())
    }

    fn break_at(&mut self, place: &Place, sealed: &SealedLine<'_>) -> Option<Break> {
        let here = |fault, message: String| Some(Break { place: place.clone(), fault, message });
        let (is_first, seq, due) = (self.lines == 0, sealed.head.seq, self.head.seq.saturating_add(1));
        match (sealed.keyed, self.key.is_secret()) {
            (false, true) => {
                return here(Fault::Unkeyed, "it is not keyed, so anyone could have written it".into());
            }
            (true, false) if is_first || self.lacks_secret => self.lacks_secret = true,
            _ if sealed.is_sealed_by(&self.key) => {}
            (true, _) if is_first => {
                return here(Fault::Edited, "its hash does not match, or the secret is wrong".into());
            }
            _ => return here(Fault::Edited, "its hash does not match its content".into()),
        }
        if is_first && self.allow_pruned {
            self.head = sealed.follows;
        } else if seq > due {
            self.due = Some(due);
            let what = if seq - 1 == due {
                format!("record {due} is")
            } else {
                format!("records {due} to {} are", seq - 1)
            };
            let hint =
                if is_first { " (if older files were deleted on purpose, pass --allow-pruned)" } else { "" };
            return here(Fault::Removed, format!("{what} missing here{hint}"));
        } else if seq < due {
            return here(Fault::Repeated, format!("it is record {seq}, where record {due} is due"));
        }
        if sealed.follows != self.head {
            let place = if is_first { place } else { &self.last_place }.clone();
            let message = format!("record {seq} was written after a different line");
            return Some(Break { place, fault: Fault::Edited, message });
        }
        self.earlier.take_if(|earlier| [sealed.head.hash, sealed.follows.hash].contains(&earlier.hash));
        self.earlier.filter(|earlier| earlier.seq == seq)?;
        here(Fault::Rewritten, "it is not the given head, so it or a line before it has changed".into())
    }

    /// The first break, once every line has been checked. `file` is the last file.
    pub fn finish(&mut self, file: Arc<str>) -> Option<Break> {
        let (place, last) =
            (Place { line: self.last_place.line + 1, ..self.last_place.clone() }, self.head.seq);
        let cut = |place, message| Some(Break { place, fault: Fault::Cut, message });
        self.broken.take().or_else(|| match self.earlier {
            _ if self.lines == 0 => cut(Place { file, line: 1 }, "the log has no lines".into()),
            Some(Head { seq, .. }) if seq > last => {
                cut(place, format!("the log ends at record {last}, and once reached record {seq}"))
            }
            Some(_) => cut(place, "the given head is not in the log".into()),
            None => None,
        })
    }
}
