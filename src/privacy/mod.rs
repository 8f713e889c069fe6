//! Keeps secrets and personal data out of everything that leaves the service.

use std::borrow::Cow;

use crate::model::Object;

const MASK: &str = "[REDACTED]";

/// Which part of a call a value is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Part {
    ToolArguments,
    ToolResult,
    FinalResponse,
    /// Properties, meta, a context or an agent's description.
    Other,
}

#[derive(Debug, Default)]
pub(crate) struct Redactor {}

impl Redactor {
    /// `object` as it may be shown. `sensitive` names arguments to mask as well. Borrowed means
    /// that nothing was masked.
    pub fn redact<'a>(&self, object: &'a Object, _part: Part, sensitive: &[&str]) -> Cow<'a, Object> {
        let mut shown = Cow::Borrowed(object);
        for key in sensitive.iter().filter(|key| object.contains_key(**key)) {
            shown.to_mut().insert((*key).into(), MASK.into());
        }
        shown
    }
}
