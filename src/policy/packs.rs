//! The policy sets that are built into the binary.

/// What `serve` enforces when it is given no source.
pub(crate) const DEFAULT: &str = "starter";

const PACKS: &[(&str, &str)] = &[("starter", include_str!("../../packs/starter.yaml"))];

pub(crate) fn names() -> Vec<&'static str> {
    PACKS.iter().map(|(name, _)| *name).collect()
}

pub(crate) fn text(name: &str) -> Option<&'static str> {
    PACKS.iter().find(|(own, _)| *own == name).map(|(_, text)| *text)
}
