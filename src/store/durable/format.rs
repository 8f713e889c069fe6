//! The stored form of names, history entries and marks. Every later version must read it.

use std::fmt::Display;
use std::str::FromStr;

use crate::model::{Error, Time};
use crate::store::{Ancestor, Change, Standing, StoredStep, Subtask, TaskKey};

pub const VERSION: u32 = 1;

/// Refuses a store whose version is not this one's.
pub fn check_version(found: &str) -> Result<(), String> {
    match found.trim().parse::<u32>() {
        Ok(VERSION) => Ok(()),
        Ok(newer) if newer > VERSION => Err(format!(
            "it has store format {newer}, and pathwarden {} reads only format {VERSION}; run a newer pathwarden",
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
                let (from, born, key) = (self.number()?, self.number()?, self.key()?);
                let born = Time::from_timestamp_micros(born).ok_or_else(damaged)?;
                let mut steps = Vec::new();
                while !self.0.is_empty() {
                    steps.push(StoredStep::from_bytes(self.part()?));
                }
                let ancestor = Ancestor { agent: key.agent.into(), task: key.task.into(), born, steps };
                Ok(Change::Inherit { ancestor, from })
            }
            b'c' => self
                .key()
                .map(|key| Change::Adopt(Subtask { agent: key.agent.into(), task: key.task.into() })),
            _ => Err(damaged()),
        }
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

/// The entry that a change appends to its task's history, if it is that kind of change.
pub fn entry(change: &Change) -> Option<Vec<u8>> {
    match change {
        Change::Record { step, .. } => Some([b"s", step.as_bytes()].concat()),
        Change::Inherit { ancestor, from } => {
            let start = format!("i{from}:{}:", ancestor.born.timestamp_micros()).into_bytes();
            Some(
                [start, name_of(ancestor.key()), pack(ancestor.steps.iter().map(StoredStep::as_bytes))]
                    .concat(),
            )
        }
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
