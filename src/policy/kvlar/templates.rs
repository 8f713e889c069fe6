//! The Kvlar files that are built into the binary.

const TEMPLATES: &[(&str, &str)] = &[
    ("default", include_str!("../../../packs/kvlar/default.yaml")),
    ("strict", include_str!("../../../packs/kvlar/strict.yaml")),
    ("permissive", include_str!("../../../packs/kvlar/permissive.yaml")),
    ("filesystem", include_str!("../../../packs/kvlar/filesystem.yaml")),
    ("postgres", include_str!("../../../packs/kvlar/postgres.yaml")),
    ("github", include_str!("../../../packs/kvlar/github.yaml")),
    ("slack", include_str!("../../../packs/kvlar/slack.yaml")),
    ("shell", include_str!("../../../packs/kvlar/shell.yaml")),
];

/// What sets a template's name apart from those of the other packs.
pub(crate) const PACK_PREFIX: &str = "kvlar/";

pub(crate) fn names() -> Vec<&'static str> {
    TEMPLATES.iter().map(|(name, _)| *name).collect()
}

pub(crate) fn text(name: &str) -> Option<&'static str> {
    TEMPLATES.iter().find_map(|(own, text)| (*own == name).then_some(*text))
}
