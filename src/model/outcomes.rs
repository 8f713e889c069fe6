//! The list of what each policy said.

use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::PolicyResult;

/// What each policy said. It reads as a slice, and travels as a list.
///
/// Most decisions list the same outcomes, and share one copy of them.
#[derive(Clone)]
pub struct PolicyResults(List);

#[derive(Clone)]
enum List {
    Own(Vec<PolicyResult>),
    Shared(Arc<[PolicyResult]>),
}

impl PolicyResults {
    /// Adds `results`, with no copy if they are the first.
    pub(crate) fn share(&mut self, results: &Arc<[PolicyResult]>) {
        if self.is_empty() {
            self.0 = List::Shared(Arc::clone(results));
        } else {
            self.edit(|own| own.extend_from_slice(results));
        }
    }

    /// The list, if it is one that many decisions share.
    #[cfg(feature = "service")]
    pub(crate) fn shared(&self) -> Option<&Arc<[PolicyResult]>> {
        if let List::Shared(shared) = &self.0 { Some(shared) } else { None }
    }

    /// Changes a copy of its own.
    pub(crate) fn edit<T>(&mut self, change: impl FnOnce(&mut Vec<PolicyResult>) -> T) -> T {
        let mut own = match std::mem::take(self).0 {
            List::Own(own) => own,
            List::Shared(shared) => {
                // A change nearly always adds one.
                let mut own = Vec::with_capacity(shared.len() + 1);
                own.extend_from_slice(&shared);
                own
            }
        };
        let outcome = change(&mut own);
        self.0 = List::Own(own);
        outcome
    }

    pub(crate) fn keep_violated(&mut self) {
        if !self.iter().all(|policy| policy.violated) {
            *self = self.iter().filter(|policy| policy.violated).cloned().collect();
        }
    }
}

impl Default for PolicyResults {
    fn default() -> Self {
        Self(List::Own(Vec::new()))
    }
}

impl Deref for PolicyResults {
    type Target = [PolicyResult];

    fn deref(&self) -> &[PolicyResult] {
        match &self.0 {
            List::Own(own) => own,
            List::Shared(shared) => shared,
        }
    }
}

impl FromIterator<PolicyResult> for PolicyResults {
    fn from_iter<I: IntoIterator<Item = PolicyResult>>(results: I) -> Self {
        Self(List::Own(results.into_iter().collect()))
    }
}

impl IntoIterator for PolicyResults {
    type Item = PolicyResult;
    type IntoIter = std::vec::IntoIter<PolicyResult>;

    fn into_iter(mut self) -> Self::IntoIter {
        self.edit(std::mem::take).into_iter()
    }
}

impl<'a> IntoIterator for &'a PolicyResults {
    type Item = &'a PolicyResult;
    type IntoIter = std::slice::Iter<'a, PolicyResult>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl PartialEq for PolicyResults {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl std::fmt::Debug for PolicyResults {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        (**self).fmt(f)
    }
}

impl Serialize for PolicyResults {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (**self).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for PolicyResults {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::deserialize(deserializer).map(List::Own).map(Self)
    }
}
