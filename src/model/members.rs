//! Takes typed fields out of a JSON request, naming the field in every error.

use chrono::{DateTime, NaiveDate, NaiveDateTime};
use serde_json::Value;

use super::json::{describe, excerpt};
use super::{Error, Named, Object, Time};

/// The fields of one JSON object. Null counts as absent, and unknown fields are ignored.
pub(crate) struct Members(pub Object);

impl Members {
    /// `name` stands for the value in the error if it is not an object.
    pub fn of(value: Value, name: &str) -> Result<Self, Error> {
        match value {
            Value::Object(object) => Ok(Self(object)),
            other => Err(mistyped(name, "an object", &other)),
        }
    }

    pub fn take(&mut self, key: &str) -> Option<Value> {
        self.0
            .iter_mut()
            .find(|(name, _)| *name == key)
            .map(|(_, value)| value.take())
            .filter(|v| !v.is_null())
    }

    pub fn text(&mut self, key: &str) -> Result<Option<String>, Error> {
        self.take(key).map(|value| into_text(value, key)).transpose()
    }

    pub fn required_text(&mut self, key: &str) -> Result<String, Error> {
        self.text(key)?.ok_or_else(|| required(key))
    }

    pub fn texts(&mut self, key: &str) -> Result<Option<Vec<String>>, Error> {
        match self.take(key) {
            None => Ok(None),
            Some(Value::Array(items)) => {
                let text = |(index, item)| match item {
                    Value::String(text) => Ok(text),
                    other => Err(mistyped(&format!("{key}[{index}]"), "text", &other)),
                };
                items.into_iter().enumerate().map(text).collect::<Result<_, _>>().map(Some)
            }
            Some(other) => Err(mistyped(key, "a list of text", &other)),
        }
    }

    pub fn flag(&mut self, key: &str) -> Result<bool, Error> {
        Ok(self.optional_flag(key)?.unwrap_or(false))
    }

    pub fn optional_flag(&mut self, key: &str) -> Result<Option<bool>, Error> {
        self.take(key).map(|v| v.as_bool().ok_or_else(|| mistyped(key, "true or false", &v))).transpose()
    }

    pub fn object(&mut self, key: &str) -> Result<Option<Object>, Error> {
        self.take(key).map(|value| Self::of(value, key).map(|members| members.0)).transpose()
    }

    /// Reads the object at `key` with `read`, whose errors get the full path.
    pub fn nested<T>(
        &mut self,
        key: &str,
        read: impl FnOnce(Members) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        self.object(key)?.map(|object| read(Self(object)).map_err(|error| error.within(key))).transpose()
    }

    pub fn word<T: Named>(&mut self, key: &str) -> Result<Option<T>, Error> {
        let parse = |text: String| T::parse(&text).ok_or_else(|| Error::invalid(key, T::unknown(&text)));
        self.text(key)?.map(parse).transpose()
    }

    /// An ISO 8601 time, or seconds since 1970.
    pub fn time(&mut self, key: &str) -> Result<Option<Time>, Error> {
        let Some(value) = self.take(key) else { return Ok(None) };
        let time = match &value {
            Value::String(text) => parse_time(text),
            Value::Number(seconds) => {
                seconds.as_f64().and_then(|s| DateTime::from_timestamp_micros((s * 1e6) as i64))
            }
            _ => None,
        };
        let refusal =
            || format!("{} is not a time such as 2026-04-23T10:00:00Z", excerpt(&value.to_string()));
        time.map(Some).ok_or_else(|| Error::invalid(key, refusal()))
    }
}

/// Reads an ISO 8601 time. No offset means UTC.
pub(crate) fn parse_time(text: &str) -> Option<Time> {
    if let Ok(time) = DateTime::parse_from_rfc3339(text) {
        return Some(time.to_utc());
    }
    let text = text.trim().replacen(' ', "T", 1);
    let with_offset =
        |format: &str| DateTime::parse_from_str(&text, &format!("{format}%#z")).map(|t| t.to_utc());
    let in_utc = |format: &str| NaiveDateTime::parse_from_str(&text, format).map(|time| time.and_utc());
    ["%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%dT%H:%M"]
        .into_iter()
        .find_map(|format| with_offset(format).or_else(|_| in_utc(format)).ok())
        .or_else(|| Some(text.parse::<NaiveDate>().ok()?.and_hms_opt(0, 0, 0)?.and_utc()))
}

pub(crate) fn required(field: &str) -> Error {
    Error::invalid(field, "is required")
}

pub(crate) fn mistyped(field: &str, wanted: &str, found: &Value) -> Error {
    Error::invalid(field, format!("must be {wanted}, not {}", describe(found)))
}

fn into_text(value: Value, field: &str) -> Result<String, Error> {
    match value {
        Value::String(text) => Ok(text),
        other => Err(mistyped(field, "text", &other)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_in_the_forms_that_clients_write() {
        let wanted = parse_time("2026-04-23T10:00:00Z");
        assert!(wanted.is_some());
        for text in
            ["2026-04-23T10:00:00", "2026-04-23 10:00:00.000", "2026-04-23T12:00+0200", "2026-04-23T10:00"]
        {
            assert_eq!(parse_time(text), wanted, "{text}");
        }
        assert_eq!(parse_time("23/04/2026"), None);
    }
}
