//! `google.protobuf.Struct`, read straight from its bytes into JSON.
//!
//! That skips a whole intermediate tree. It also moves a bad or very deep Struct out of the
//! transport, where it would end a stream, and into the one call that it belongs to.

use bytes::{BufMut, Bytes};
use prost::encoding::{WireType, decode_key, decode_varint, encode_key, encode_varint};
use serde_json::{Number, Value};

use crate::model::Object;
use crate::model::wire::plain_key;

/// Clients' decoders give up at 100 nested messages. An object takes three and a list two, and
/// the reply around the Struct takes a few.
const READABLE_NESTING: usize = 88;

/// The same on the wire as a Struct, with each entry of its map left encoded.
#[derive(Clone, PartialEq, Eq, Hash, prost::Message)]
pub(crate) struct RawStruct {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    entries: Vec<Bytes>,
}

#[derive(Debug, PartialEq)]
pub(super) enum Unreadable {
    Malformed,
    TooDeep,
}

enum Payload<'a> {
    Varint(u64),
    Double(f64),
    Bytes(&'a [u8]),
    Other,
}

/// Takes the next field off the front of `message`.
#[inline(always)]
fn next_field<'a>(message: &mut &'a [u8]) -> Result<(u32, Payload<'a>), Unreadable> {
    // Nearly every field of a Struct is a short text or message, whose key and length take a byte each.
    if let [key @ 8..0x80, length @ ..0x80, rest @ ..] = *message
        && key & 7 == WireType::LengthDelimited as u8
        && let Some((bytes, rest)) = rest.split_at_checked(usize::from(*length))
    {
        *message = rest;
        return Ok((u32::from(key >> 3), Payload::Bytes(bytes)));
    }
    any_next_field(message)
}

fn any_next_field<'a>(message: &mut &'a [u8]) -> Result<(u32, Payload<'a>), Unreadable> {
    let (tag, wire_type) = decode_key(message).map_err(|_| Unreadable::Malformed)?;
    let payload = match wire_type {
        WireType::Varint => decode_varint(message).ok().map(Payload::Varint),
        WireType::SixtyFourBit => message
            .split_off(..8)
            .and_then(|bits| Some(Payload::Double(f64::from_le_bytes(bits.try_into().ok()?)))),
        WireType::LengthDelimited => decode_varint(message)
            .ok()
            .and_then(|length| message.split_off(..length.try_into().ok()?))
            .map(Payload::Bytes),
        WireType::ThirtyTwoBit => message.split_off(..4).map(|_| Payload::Other),
        WireType::StartGroup | WireType::EndGroup => None,
    };
    Ok((tag, payload.ok_or(Unreadable::Malformed)?))
}

/// Calls `item` for each element of a message's repeated field 1.
fn each_item<'a>(
    mut message: &'a [u8],
    mut item: impl FnMut(&'a [u8]) -> Result<(), Unreadable>,
) -> Result<(), Unreadable> {
    while !message.is_empty() {
        if let (1, Payload::Bytes(bytes)) = next_field(&mut message)? {
            item(bytes)?;
        }
    }
    Ok(())
}

fn text(bytes: &[u8]) -> Result<String, Unreadable> {
    str::from_utf8(bytes).map(String::from).map_err(|_| Unreadable::Malformed)
}

fn read_entry(mut entry: &[u8], levels: usize, into: &mut Object) -> Result<(), Unreadable> {
    let (mut key, mut value) = (String::new(), Value::Null);
    while !entry.is_empty() {
        match next_field(&mut entry)? {
            (1, Payload::Bytes(bytes)) => key = plain_key(text(bytes)?),
            (2, Payload::Bytes(bytes)) => read_value(bytes, levels, &mut value)?,
            _ => {}
        }
    }
    into.insert(key, value);
    Ok(())
}

/// `levels` is how many more objects or lists may nest. A value is large, so it is read in place.
fn read_value(mut message: &[u8], levels: usize, value: &mut Value) -> Result<(), Unreadable> {
    let deeper = || levels.checked_sub(1).ok_or(Unreadable::TooDeep);
    while !message.is_empty() {
        match next_field(&mut message)? {
            (1, Payload::Varint(_)) => *value = Value::Null,
            // A Struct has no integers, so a whole number is taken to have been one.
            (2, Payload::Double(x)) if x.fract() == 0.0 && x.abs() <= 9_007_199_254_740_992.0 => {
                *value = (x as i64).into()
            }
            (2, Payload::Double(x)) => {
                *value = Number::from_f64(x).map_or_else(|| x.to_string().into(), Value::from)
            }
            (3, Payload::Bytes(bytes)) => *value = text(bytes)?.into(),
            (4, Payload::Varint(flag)) => *value = (flag != 0).into(),
            (5, Payload::Bytes(bytes)) => {
                let (mut object, levels) = (Object::new(), deeper()?);
                each_item(bytes, |entry| read_entry(entry, levels, &mut object))?;
                *value = object.into();
            }
            (6, Payload::Bytes(bytes)) => {
                let (mut items, levels) = (Vec::new(), deeper()?);
                each_item(bytes, |bytes| {
                    let mut item = Value::Null;
                    read_value(bytes, levels, &mut item).map(|()| items.push(item))
                })?;
                *value = items.into();
            }
            (1..=6, _) => return Err(Unreadable::Malformed),
            _ => {}
        }
    }
    Ok(())
}

fn put_bytes(tag: u32, bytes: &[u8], out: &mut Vec<u8>) {
    encode_key(tag, WireType::LengthDelimited, out);
    encode_varint(bytes.len() as u64, out);
    out.put_slice(bytes);
}

fn write_entry(key: &str, value: &Value, nesting: usize) -> Vec<u8> {
    let mut entry = Vec::new();
    put_bytes(1, key.as_bytes(), &mut entry);
    put_bytes(2, &write_value(value, nesting), &mut entry);
    entry
}

/// What would take more than `nesting` further messages is written as JSON text.
fn write_value(value: &Value, nesting: usize) -> Vec<u8> {
    let (mut out, mut inner) = (Vec::new(), Vec::new());
    match value {
        Value::Null => prost::encoding::int32::encode(1, &0, &mut out),
        Value::Number(number) => {
            prost::encoding::double::encode(2, &number.as_f64().unwrap_or_default(), &mut out)
        }
        Value::String(text) => put_bytes(3, text.as_bytes(), &mut out),
        Value::Bool(flag) => prost::encoding::bool::encode(4, flag, &mut out),
        Value::Object(object) if nesting >= 3 => {
            object
                .iter()
                .for_each(|(key, value)| put_bytes(1, &write_entry(key, value, nesting - 3), &mut inner));
            put_bytes(5, &inner, &mut out);
        }
        Value::Array(items) if nesting >= 2 => {
            items.iter().for_each(|item| put_bytes(1, &write_value(item, nesting - 2), &mut inner));
            put_bytes(6, &inner, &mut out);
        }
        too_deep => put_bytes(3, too_deep.to_string().as_bytes(), &mut out),
    }
    out
}

impl RawStruct {
    /// The Struct itself is the first of the `max_depth` levels.
    pub(super) fn to_object(&self, max_depth: usize) -> Result<Object, Unreadable> {
        let mut object = Object::with_capacity(self.entries.len());
        let levels = max_depth.checked_sub(1).ok_or(Unreadable::TooDeep)?;
        self.entries.iter().try_for_each(|entry| read_entry(entry, levels, &mut object))?;
        Ok(object)
    }

    /// All of `object`, for a caller who sent it this way.
    pub(super) fn exact(object: &Object) -> Self {
        Self::nested(object, usize::MAX)
    }

    /// `object` in a form that any client can decode.
    pub(super) fn readable(object: &Object) -> Self {
        Self::nested(object, READABLE_NESTING)
    }

    fn nested(object: &Object, nesting: usize) -> Self {
        Self { entries: object.iter().map(|(key, value)| write_entry(key, value, nesting).into()).collect() }
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;
    use serde_json::json;

    use super::*;

    #[test]
    fn it_agrees_with_the_stock_struct() {
        let value = json!({"a": [1, 2.5, null, true, "é", [], {}], "b": {"": {"c": false}}});
        let bytes = RawStruct::exact(value.as_object().unwrap()).encode_to_vec();
        let stock = prost_types::Struct::decode(bytes.as_slice()).unwrap();
        let back = RawStruct::decode(stock.encode_to_vec().as_slice()).unwrap();
        assert_eq!(Value::Object(back.to_object(3).unwrap()), value);
        assert_eq!(back.to_object(2), Err(Unreadable::TooDeep));
    }

    #[test]
    fn a_value_that_is_given_again_empty_stays_as_protobuf_merges_it() {
        let mut entry = write_entry("x", &json!("yes"), 99);
        put_bytes(2, &[], &mut entry);
        let raw = RawStruct { entries: vec![entry.into()] };
        let stock = prost_types::Struct::decode(raw.encode_to_vec().as_slice()).unwrap();
        assert_eq!(stock.fields["x"], "yes".into());
        assert_eq!(Value::Object(raw.to_object(1).unwrap()), json!({"x": "yes"}));
    }

    #[test]
    fn a_readable_struct_decodes_however_deep_its_value() {
        let deep = (0..60).fold(json!(1), |inner, _| json!({"sub_results": [inner]}));
        let bytes = RawStruct::readable(deep.as_object().unwrap()).encode_to_vec();
        assert!(prost_types::Struct::decode(bytes.as_slice()).is_ok());
    }

    #[test]
    fn every_cut_of_an_entry_is_an_error_or_a_value_and_never_a_panic() {
        let entry = write_entry("key", &json!({"a": [1.5, "text"]}), 99);
        let read =
            |length| RawStruct { entries: vec![Bytes::copy_from_slice(&entry[..length])] }.to_object(9);
        let readable: Vec<_> = (0..=entry.len()).filter(|&length| read(length).is_ok()).collect();
        assert_eq!(readable, [0, 5, entry.len()]);
    }
}
