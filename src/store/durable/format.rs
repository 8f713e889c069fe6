//! The stored form of names, history entries and marks. Every later version must read it.

use std::fmt::Display;
use std::str::FromStr;
use std::sync::Arc;

use crate::model::{Error, Time};
use crate::store::{AncestorId, AncestorState, Change, Registration, Standing, StoredStep, Subtask, TaskKey};

/// Format 2 is format 1 with two more kinds of entry: missing steps, and links to ancestors. Format 3 adds
/// registrations, and to a step its dialect, its verdict, and that the service recorded it.
pub const VERSION: u32 = 3;

/// Refuses a store whose version this one cannot read.
pub fn check_version(found: &str) -> Result<u32, String> {
    match found.trim().parse::<u32>() {
        Ok(version @ 1..=VERSION) => Ok(version),
        Ok(newer) if newer > VERSION => Err(format!(
            "it has store format {newer}, and pathwarden {} reads formats up to {VERSION}; run a newer pathwarden",
            env!("CARGO_PKG_VERSION")
        )),
        _ => Err("its format version is not one that any pathwarden writes".into()),
    }
}

pub fn damaged() -> Error {
    Error::Unavailable("the store holds data that cannot be read".into())
}

/// Joins parts as `LENGTH:BYTES` each, so that no part can run into the next, whatever is in it.
pub fn pack<P: AsRef<[u8]>>(parts: impl IntoIterator<Item = P>) -> Vec<u8> {
    let mut packed = Vec::with_capacity(96);
    for part in parts {
        packed.extend(part.as_ref().len().to_string().bytes().chain(*b":"));
        packed.extend_from_slice(part.as_ref());
    }
    packed
}

pub fn name_of(key: TaskKey<'_>) -> Vec<u8> {
    pack([key.agent, key.task])
}

/// What is left to read of a stored value.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn tag(&mut self) -> Result<u8, Error> {
        self.0.split_off_first().copied().ok_or_else(damaged)
    }

    /// A decimal number, and the colon after it.
    pub fn number<N: FromStr>(&mut self) -> Result<N, Error> {
        let digits = self.0.iter().position(|&byte| byte == b':').and_then(|end| self.0.split_off(..end));
        self.tag()?;
        digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok()).ok_or_else(damaged)
    }

    /// One of the parts that [`pack`] joined.
    pub fn part(&mut self) -> Result<&'a [u8], Error> {
        let length: usize = self.number()?;
        self.0.split_off(..length).ok_or_else(damaged)
    }

    pub fn text(&mut self) -> Result<&'a str, Error> {
        str::from_utf8(self.part()?).map_err(|_| damaged())
    }

    pub fn key(&mut self) -> Result<TaskKey<'a>, Error> {
        Ok(TaskKey { agent: self.text()?, task: self.text()? })
    }

    fn ancestor(&mut self) -> Result<AncestorId, Error> {
        let born = Time::from_timestamp_micros(self.number()?).ok_or_else(damaged)?;
        self.key().map(|key| AncestorId { agent: key.agent.into(), task: key.task.into(), born })
    }

    /// The end of a step's counting across tasks, as [`millis`] gave it.
    pub fn counts_until(&mut self) -> Result<Option<Time>, Error> {
        let millis = self.number()?;
        Ok((millis > 0).then(|| Time::from_timestamp_millis(millis).unwrap_or(Time::MAX_UTC)))
    }

    /// All the rest, as a step.
    pub fn step(self) -> StoredStep {
        StoredStep::from_bytes(self.0)
    }

    /// All the rest, as what [`entry`] made.
    pub fn entry(mut self) -> Result<Change, Error> {
        match self.tag()? {
            b's' => Ok(Change::Record { step: self.step(), counts_until: None }),
            b'i' => {
                let (from, ancestor, mut steps) = (self.number()?, self.ancestor()?, Vec::new());
                while !self.0.is_empty() {
                    steps.push(StoredStep::from_bytes(self.part()?));
                }
                Ok(Change::Inherit { ancestor, from, steps })
            }
            b'l' => {
                let (place, ancestor, tag) = (self.number()?, self.ancestor()?, self.tag()?);
                let (_, state) =
                    ANCESTOR_STATES.into_iter().find(|(own, _)| *own == tag).ok_or_else(damaged)?;
                Ok(Change::Ancestor { ancestor, place, state })
            }
            b'm' => serde_json::from_slice(self.0).map(Change::MarkMissing).map_err(|_| damaged()),
            b'c' => self
                .key()
                .map(|key| Change::Adopt(Subtask { agent: key.agent.into(), task: key.task.into() })),
            _ => Err(damaged()),
        }
    }

    /// All the rest, as a registration in JSON.
    pub fn registration(self) -> Result<Arc<Registration>, Error> {
        serde_json::from_slice(self.0).map_err(|_| damaged())
    }

    /// All the rest, as an approval in JSON.
    pub fn approval(self) -> Result<Change, Error> {
        serde_json::from_slice(self.0).map(Change::Approval).map_err(|_| damaged())
    }
}

/// What [`Reader::number`] reads, and then `rest`.
pub fn numbered(number: impl Display, rest: &[u8]) -> Vec<u8> {
    [format!("{number}:").as_bytes(), rest].concat()
}

/// Milliseconds, rounded up; zero for no time. Lua prints at most 14 digits exactly.
pub fn millis(time: Option<Time>) -> i64 {
    time.map_or(0, |time| (time.timestamp_millis() + 1).min(90_000_000_000_000))
}

const ANCESTOR_STATES: [(u8, AncestorState); 3] =
    [(b'u', AncestorState::Unknown), (b'r', AncestorState::Running), (b'e', AncestorState::Ended)];

/// The oldest format whose readers would not misread the change.
pub fn version_for(change: &Change) -> Result<u32, Error> {
    Ok(match change {
        Change::Record { step, .. } | Change::Hold(step) if step.header()?.needs_format_3() => 3,
        Change::Ancestor { .. } | Change::MarkMissing(_) => 2,
        _ => 1,
    })
}

/// The entry that a change appends to its task's history, if it is that kind of change.
pub fn entry(change: &Change) -> Option<Vec<u8>> {
    let id = |ancestor: &AncestorId| numbered(ancestor.born.timestamp_micros(), &name_of(ancestor.key()));
    match change {
        Change::Record { step, .. } => Some([b"s", step.as_bytes()].concat()),
        Change::Inherit { ancestor, from, steps } => {
            let steps = pack(steps.iter().map(StoredStep::as_bytes));
            Some([b"i".to_vec(), numbered(from, &id(ancestor)), steps].concat())
        }
        Change::Ancestor { ancestor, place, state } => {
            let tag = ANCESTOR_STATES.into_iter().filter(|(_, own)| own == state).map(|(tag, _)| tag);
            Some([b"l".to_vec(), numbered(place, &id(ancestor)), tag.collect()].concat())
        }
        Change::MarkMissing(step) => Some([b"m".to_vec(), serde_json::to_vec(step).ok()?].concat()),
        Change::Adopt(subtask) => Some([b"c".to_vec(), name_of(subtask.key())].concat()),
        _ => None,
    }
}

pub const INCOMPLETE: &[u8] = b"incomplete";
pub const EXPIRED: &[u8] = b"expired";

pub fn standing(mark: &[u8]) -> Result<Standing, Error> {
    match mark {
        b"" => Ok(Standing::Sound),
        INCOMPLETE => Ok(Standing::Incomplete),
        EXPIRED => Ok(Standing::Expired),
        _ => Err(damaged()),
    }
}
