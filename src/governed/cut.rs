//! Cuts an output down to what a Record can carry. No I/O.

use serde_json::Value;

use crate::model::Object;
use crate::model::json::deeper_than;

pub(super) fn size(object: &Object) -> usize {
    serde_json::to_vec(object).map_or(usize::MAX, |text| text.len())
}

/// `None` if `output` fits as it is. Otherwise its shape is kept, so that policies still find their
/// fields: the longest texts and lists lose their ends, and what nests too deeply becomes text.
pub(super) fn to_fit(output: &Object, bytes: usize, depth: usize) -> Option<Object> {
    if size(output) <= bytes && !deeper_than(output, depth) {
        return None;
    }
    let mut longest = bytes - bytes / 8;
    loop {
        let cut = object(output, longest, depth);
        if longest == 0 || size(&cut) <= bytes {
            return Some(cut);
        }
        longest /= 2;
    }
}

fn object(object: &Object, longest: usize, depth: usize) -> Object {
    let (members, depth) = (object.iter().take(longest), depth.saturating_sub(1));
    members.map(|(key, member)| (head(key, longest), value(member, longest, depth))).collect()
}

fn value(whole: &Value, longest: usize, depth: usize) -> Value {
    match whole {
        Value::String(text) => head(text, longest).into(),
        Value::Array(_) | Value::Object(_) if depth == 0 => head(&whole.to_string(), longest).into(),
        Value::Array(items) => {
            items.iter().take(longest).map(|item| value(item, longest, depth - 1)).collect()
        }
        Value::Object(members) => object(members, longest, depth).into(),
        scalar => scalar.clone(),
    }
}

fn head(text: &str, bytes: usize) -> String {
    text.get(..text.floor_char_boundary(bytes)).unwrap_or_default().into()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn cut(value: Value, bytes: usize, depth: usize) -> Option<Object> {
        to_fit(value.as_object().unwrap(), bytes, depth)
    }

    #[test]
    fn a_long_text_loses_its_end_and_its_neighbours_stay() {
        let fitted =
            cut(json!({"content": [{"text": "é".repeat(5_000)}], "isError": true}), 1_001, 64).unwrap();
        assert!((500..=1_001).contains(&size(&fitted)));
        assert_eq!(fitted["isError"], true);
        assert_eq!(cut(json!({"a": [1]}), 9, 2), None);
    }

    #[test]
    fn any_shape_can_be_made_to_fit() {
        assert_eq!(
            Value::from(cut(json!({"a": {"b": [[1]]}}), 100, 2).unwrap()),
            json!({"a": {"b": "[[1]]"}})
        );
        assert!(size(&cut(json!({"a": vec![vec![1; 100]; 100]}), 300, 64).unwrap()) <= 300);
        assert_eq!(cut(json!({"a": 1}), 0, 1), Some(Object::new()));
    }
}
