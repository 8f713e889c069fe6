//! The property by which the proxy passes on a server's word that a tool writes. It makes a guessed read a write.

use serde_json::Value;

use crate::model::{Behavior, Object};

const SAYS_IT_WRITES: &str = "server_says_it_writes";

pub(crate) fn hint_at_write(step: &mut Behavior) {
    step.properties.get_or_insert_default().insert(SAYS_IT_WRITES.into(), true.into());
}

pub(crate) fn forget_hint(properties: &mut Object) {
    properties.shift_remove(SAYS_IT_WRITES);
}

pub(super) fn says_write(step: &Behavior) -> bool {
    step.properties.as_ref().and_then(|own| own.get(SAYS_IT_WRITES)) == Some(&Value::Bool(true))
}
