//! The groups of settings that several commands share, each with the wiring that it controls.

pub(super) mod deciding;
pub(super) mod environment;
pub(super) mod policies;
