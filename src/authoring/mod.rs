//! Drafts policies and inventories for a person to review.

pub(crate) mod english;
pub(crate) mod inventory;
pub(crate) mod listed;
pub(crate) mod model;
