//! `openagentpolicy.yaml`.

use crate::document::{Diagnostic, Node, Position, Problem, Table};
use crate::model::named;
use crate::policy::reading::{self, check_keys};
use crate::policy::tools::lists;
use crate::policy::{Effect, Format, Loader, Policies, ToolRule, Trigger};
use crate::rules;
use crate::rules::tool::Rewritten;

named! {
    pub(super) enum DefaultAction as "default action" {
        Allow = "allow",
        LogOnly = "log_only",
        Warn = "warn",
        Block = "block",
    }
}

named! {
    pub(super) enum OnError as "value of on_policy_error" {
        Block = "block",
        Raise = "raise",
        Allow = "allow",
        AllowWithWarning = "allow_with_warning",
    }
}

named! {
    pub(super) enum ProviderKind as "provider" {
        File = "file",
        Directory = "directory",
        Http = "http",
    }
}

named! {
    /// How `compile` reads English.
    pub(crate) enum Compiler as "compiler" {
        RuleBased = "rule_based",
        Ai = "ai",
        Hybrid = "hybrid",
    }
}

/// What the configuration says about how policies load and decide.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Settings {
    default_action: Option<DefaultAction>,
    pub(super) allows_on_error: bool,
    pub(super) fail_on_unresolved_fields: bool,
    /// The setting that rules English policies out.
    pub(super) english_refused_by: Option<&'static str>,
}

impl Settings {
    pub(super) fn blocks_by_default(self) -> bool {
        self.default_action == Some(DefaultAction::Block)
    }

    /// The rules of `default_action`, which hold even if no policy loads.
    pub fn defaults(self, source: &str) -> Policies {
        let (name, effect, list, done) = match self.default_action {
            None | Some(DefaultAction::Allow) => return Policies::default(),
            Some(DefaultAction::LogOnly) => {
                ("_default_log_only", Effect::LogOnly, lists::OPENAGENTPOLICY, "matches")
            }
            Some(DefaultAction::Warn) => ("_default_warn", Effect::Warn, lists::OPENAGENTPOLICY, "matches"),
            Some(DefaultAction::Block) => ("_default_block", Effect::Deny, lists::DEFAULT_ACTION, "allows"),
        };
        let rule = |trigger| ToolRule {
            rank: u8::MAX,
            message: Some(format!("no policy {done} this, so `default_action` decides")),
            implied: true,
            // A policy that writes a call has allowed it.
            ..ToolRule::new(
                name,
                source,
                list,
                trigger,
                effect.clone(),
                rules::Node::leaf(Rewritten).negated(),
            )
        };
        Policies {
            tools: [Trigger::BeforeCall, Trigger::FinalResponse].map(rule).into(),
            ..Policies::default()
        }
    }
}

pub(crate) enum Provider {
    /// Relative to the configuration.
    Path(String),
    Url(String),
}

/// The model that `compile` asks.
#[derive(Default)]
pub(crate) struct Ai {
    pub model: Option<String>,
    pub api_key_env: Option<String>,
    pub base_url: Option<String>,
}

#[derive(Default)]
pub(crate) struct Config {
    pub settings: Settings,
    pub default_agent_id: Option<String>,
    pub inventory: Option<Provider>,
    pub policies: Option<Provider>,
    pub compiler: Option<Compiler>,
    pub ai: Ai,
    pub privacy: Option<Node>,
    /// The directory of the audit log, if there is to be one.
    pub traces: Option<String>,
    pub warnings: Vec<Diagnostic>,
}

impl Config {
    pub fn load(loader: &Loader, file: &str, bytes: &[u8]) -> Result<Self, Diagnostic> {
        let mut warnings = Vec::new();
        let config = loader.documents(file, bytes).and_then(|mut documents| match documents.as_mut_slice() {
            [document] => {
                document.reread_as_yaml_1_1();
                Self::read(document, &mut warnings)
            }
            _ => Err(Problem::new(Position::START, "a configuration is one YAML document")),
        });
        let place = |problem: Problem| problem.in_file(file, None);
        Ok(Self { warnings: warnings.into_iter().map(place).collect(), ..config.map_err(place)? })
    }

    fn read(document: &Node, warnings: &mut Vec<Problem>) -> Result<Self, Problem> {
        const SOURCE: [&str; 3] = ["provider", "path", "url"];
        const ENGLISH: [&str; 5] =
            ["support_english", "compile_on_startup", "require_compiled", "english_compiler", "ai"];
        const ENFORCEMENT: [&str; 5] = [
            "default_action",
            "on_policy_error",
            "audit_enabled",
            "fail_on_unresolved_fields",
            "fail_on_unenforceable",
        ];
        let top = document.table("a configuration")?;
        if !matches!(Format::of(document), Format::Config | Format::Paths) {
            return Err(Problem::new(top.at, "this is not an openagentpolicy configuration"));
        }
        check_keys(
            top,
            &[
                "application",
                "runtime",
                "inventory",
                "policies",
                "compiler",
                "traces",
                "enforcement",
                "privacy",
                "$schema",
            ],
            warnings,
        )?;
        let runtime = section(top, "runtime", &["default_agent_id"], warnings)?;
        let inventory = section(top, "inventory", &SOURCE, warnings)?;
        let policies = section(top, "policies", &[&SOURCE[..], &ENGLISH].concat(), warnings)?;
        let ai = section(policies, "ai", &["model", "api_key_env", "base_url"], warnings)?;
        let compiler = section(top, "compiler", &["enabled"], warnings)?;
        let enforcement = section(top, "enforcement", &ENFORCEMENT, warnings)?;
        let traces = section(top, "traces", &["enabled", "store"], warnings)?;
        let store = section(traces, "store", &["provider", "path"], warnings)?;

        let flag = |table: Table<'_>, key| table.optional(key, Node::flag);
        let refusals = [
            (flag(policies, "require_compiled")? == Some(true), "require_compiled: true"),
            (flag(policies, "support_english")? == Some(false), "support_english: false"),
            (flag(compiler, "enabled")? == Some(false), "compiler.enabled: false"),
        ];
        let on_error = enforcement.optional("on_policy_error", Node::word)?;
        let keeps_traces = flag(traces, "enabled")?.unwrap_or(!store.entries.is_empty())
            && flag(enforcement, "audit_enabled")? != Some(false);
        let traces =
            store.optional("path", reading::name)?.unwrap_or_else(|| "openagentpolicy_traces".into());
        Ok(Self {
            settings: Settings {
                default_action: enforcement.optional("default_action", Node::word)?,
                allows_on_error: matches!(on_error, Some(OnError::Allow | OnError::AllowWithWarning)),
                fail_on_unresolved_fields: flag(enforcement, "fail_on_unresolved_fields")?.unwrap_or(false),
                english_refused_by: refusals
                    .into_iter()
                    .find_map(|(is_set, setting)| is_set.then_some(setting)),
            },
            default_agent_id: runtime.optional("default_agent_id", reading::name)?,
            inventory: provider(inventory)?,
            policies: provider(policies)?,
            compiler: policies.optional("english_compiler", Node::word)?,
            ai: Ai {
                model: ai.optional("model", reading::name)?,
                api_key_env: ai.optional("api_key_env", reading::name)?,
                base_url: ai.optional("base_url", reading::name)?,
            },
            privacy: top.get("privacy").cloned(),
            traces: keeps_traces.then_some(traces),
            warnings: Vec::new(),
        })
    }
}

/// A section that is left out reads as an empty one.
fn section<'a>(
    parent: Table<'a>,
    key: &str,
    known: &[&str],
    warnings: &mut Vec<Problem>,
) -> Result<Table<'a>, Problem> {
    let table = parent.optional(key, Node::table)?.unwrap_or(Table { at: parent.at, entries: &[] });
    check_keys(table, known, warnings).map(|()| table)
}

fn provider(table: Table<'_>) -> Result<Option<Provider>, Problem> {
    let implied =
        table.get("path").map(|_| ProviderKind::File).or(table.get("url").map(|_| ProviderKind::Http));
    Ok(match table.optional("provider", Node::word)?.or(implied) {
        None => None,
        Some(ProviderKind::File | ProviderKind::Directory) => {
            Some(Provider::Path(table.required("path", reading::name)?))
        }
        Some(ProviderKind::Http) => {
            let text = table.required("url", Node::text)?;
            if !url::Url::parse(text).is_ok_and(|url| matches!(url.scheme(), "http" | "https")) {
                return Err(Problem::new(table.position_of("url"), "`url` must be an http or https URL"));
            }
            Some(Provider::Url(text.into()))
        }
    })
}
