//! The policy sets that are built into the binary.

use std::sync::LazyLock;

use super::kvlar::templates;

/// What `serve` enforces when it is given no source.
pub(crate) const DEFAULT: &str = "starter";

pub(crate) struct Pack {
    pub name: &'static str,
    pub summary: &'static str,
    pub text: &'static str,
}

pub(crate) const PACKS: &[Pack] = &[
    Pack {
        name: "starter",
        summary: "A first set of guards that needs little from the harness",
        text: include_str!("../../packs/starter.yaml"),
    },
    Pack {
        name: "prompt-injection",
        summary: "Stops steps aimed at what only untrusted content named",
        text: include_str!("../../packs/prompt-injection.yaml"),
    },
    Pack {
        name: "data-exfiltration",
        summary: "Keeps secrets and personal data from leaving",
        text: include_str!("../../packs/data-exfiltration.yaml"),
    },
    Pack {
        name: "owasp-agentic",
        summary: "Guards for risks in the OWASP Top 10 for Agentic Applications",
        text: include_str!("../../packs/owasp-agentic.yaml"),
    },
    Pack {
        name: "eu-ai-act",
        summary: "Oversight and transparency checks on themes of the EU AI Act",
        text: include_str!("../../packs/eu-ai-act.yaml"),
    },
    Pack {
        name: "coding-agent",
        summary: "Guards for an agent that edits files and runs commands",
        text: include_str!("../../packs/coding-agent.yaml"),
    },
];

/// Every name that `--pack` takes, Kvlar's templates included.
pub(crate) fn names_with_templates() -> Vec<&'static str> {
    static TEMPLATES: LazyLock<Vec<String>> = LazyLock::new(|| {
        templates::names().iter().map(|name| format!("{}{name}", templates::PACK_PREFIX)).collect()
    });
    names().into_iter().chain(TEMPLATES.iter().map(String::as_str)).collect()
}

pub(crate) fn names() -> Vec<&'static str> {
    PACKS.iter().map(|pack| pack.name).collect()
}

pub(crate) fn text(name: &str) -> Option<&'static str> {
    PACKS.iter().find(|pack| pack.name == name).map(|pack| pack.text)
}
