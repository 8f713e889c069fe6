//! Finds out who is calling.

use std::sync::Arc;

use http::{Extensions, HeaderMap};

use crate::decider::Caller;
use crate::model::Error;

#[derive(Default)]
pub(crate) struct Authenticator {}

impl Authenticator {
    pub fn identify(&self, _headers: &HeaderMap, _extensions: &Extensions) -> Result<Arc<Caller>, Error> {
        Ok(Caller::anyone())
    }
}
