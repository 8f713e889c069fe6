//! What tool policies are lowered to: lists in which the first rule that matches decides.

use std::sync::Arc;

use super::{LabelSource, Listing};
use crate::document::Position;
use crate::model::{Behavior, Named, Object, PolicyResult, Severity, named};
use crate::rules::{Finding, Node, Undecided};

named! {
    /// When a tool rule runs.
    pub(crate) enum Trigger as "event" {
        BeforeCall = "before_tool_call",
        AfterCall = "after_tool_call",
        FinalResponse = "before_final_response",
    }
}

/// What a tool rule asks for when it matches.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Effect {
    Deny,
    RequireApproval,
    /// Call this tool instead, with these arguments set over the present ones.
    Redirect {
        tool: String,
        set: Object,
    },
    /// Set these arguments over the present ones.
    Modify {
        set: Object,
    },
    Warn,
    Escalate,
    RedactResult,
    LogOnly,
    Allow,
    /// Ends its list and is not reported: it only keeps the list's default from deciding.
    Exempt,
}

impl Effect {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Deny => "deny",
            Self::RequireApproval => "require_approval",
            Self::Redirect { .. } => "redirect_tool",
            Self::Modify { .. } => "modify_args",
            Self::Warn => "warn",
            Self::Escalate => "escalate",
            Self::RedactResult => "redact_result",
            Self::LogOnly => "log_only",
            Self::Allow | Self::Exempt => "allow",
        }
    }

    pub fn severity(&self) -> Severity {
        match self {
            Self::Deny | Self::RequireApproval => Severity::Critical,
            Self::Escalate => Severity::High,
            Self::Warn => Severity::Medium,
            _ => Severity::Low,
        }
    }

    /// Whether a rule with this effect counts as matched when its condition cannot be decided.
    pub fn is_restrictive(&self) -> bool {
        !matches!(self, Self::Allow | Self::Exempt)
    }
}

#[derive(Clone)]
pub(crate) struct ToolRule {
    pub listing: Listing,
    pub trigger: Trigger,
    /// Rules with one `list` form one list, whichever files they came from. Every list has its say,
    /// and the strictest outcome wins.
    pub list: &'static str,
    /// A list runs from the lowest rank, and in load order within a rank.
    pub rank: u8,
    /// Passes when the rule matches. It may not use monitors.
    pub when: Arc<Node>,
    pub effect: Effect,
    /// The author's reason.
    pub message: Option<String>,
    /// The format implies this rule, as it does a default; no user wrote it, and it is not listed.
    pub implied: bool,
    /// The arguments that it reads and where it names them, if its format has not checked them.
    pub arguments: Arc<[(String, Position)]>,
}

impl ToolRule {
    /// An enabled rule of the first rank, with no parameters and no message.
    pub(super) fn new(
        name: &str,
        source: &str,
        list: &'static str,
        trigger: Trigger,
        effect: Effect,
        when: Node,
    ) -> Self {
        let listing = Listing {
            id: None,
            name: name.into(),
            scope: trigger.name(),
            rule_type: effect.name().into(),
            params: Arc::default(),
            severity: effect.severity(),
            enabled: true,
            shadow: false,
            agent_id: None,
            risk_classification: None,
            dialect: Default::default(),
            provenance: None,
            description: String::new(),
            source: source.into(),
        };
        Self {
            listing,
            trigger,
            list,
            rank: 0,
            when: Arc::new(when.unwrapped()),
            effect,
            message: None,
            implied: false,
            arguments: Arc::default(),
        }
    }

    /// See [`Node::reads`]. Includes the arguments that a rewrite sets, as it is skipped if they are equal.
    pub fn reads(&self) -> Vec<String> {
        let mut paths = self.when.reads();
        if let Effect::Modify { set } | Effect::Redirect { set, .. } = &self.effect {
            paths.extend(set.keys().map(|name| format!("input.{name}")));
        }
        paths
    }

    /// Its result when it matches, or when it counts as matched for being `undecided`.
    pub fn result(&self, undecided: Option<Undecided>) -> PolicyResult {
        use Effect::{Deny, Escalate, RequireApproval, Warn};
        let Self { listing, effect, message, .. } = self;
        let details = effect.is_restrictive().then(|| {
            let reason = message.clone().unwrap_or_else(|| format!("the rule {} matches", listing.name));
            match undecided {
                Some(Undecided(why)) => {
                    Finding::new(format!("{reason} (counted as matched: {why})")).with("undecided", true)
                }
                None => Finding::new(reason),
            }
        });
        PolicyResult {
            violated: matches!(effect, Deny | RequireApproval | Warn | Escalate),
            violation_details: details.map(|finding| Box::new(finding.into_details())),
            effect: Some(effect.name().into()),
            ..listing.passed()
        }
    }
}

/// The values of [`ToolRule::list`].
pub(super) mod lists {
    pub const KVLAR: &str = "kvlar";
    pub const OPENAGENTPOLICY: &str = "openagentpolicy";
    /// A default of `block`, after the rules that lift it.
    pub const DEFAULT_ACTION: &str = "openagentpolicy default";
    /// The warnings of `on_policy_error`.
    pub const ERRORS: &str = "openagentpolicy errors";

    /// Where the rules of a whole source in shadow go, so that no enforced match hides them.
    pub fn shadow_of(list: &'static str) -> &'static str {
        match list {
            KVLAR => "kvlar in shadow",
            OPENAGENTPOLICY => "openagentpolicy in shadow",
            other => other,
        }
    }
}

/// Knows what kind of step a tool's calls are.
pub(crate) trait Classifier: Send + Sync {
    /// The `step.unknown` with the type, verb and properties of its tool; `None` if it is not listed.
    fn classify(&self, step: &Behavior) -> Option<Behavior>;

    /// Set if the tool only passes on the call of another, whose labels the step then gets.
    fn dispatch(&self, _step: &Behavior) -> Option<super::dispatch::Dispatch> {
        None
    }

    /// The arguments of `tool` whose values must not be logged.
    fn sensitive_arguments(&self, tool: &str) -> &[String];

    /// Where its labels come from, for explanations and the audit log.
    fn source(&self) -> LabelSource {
        LabelSource::Inventory
    }

    /// Changes whenever [`Self::classify`] could answer differently.
    fn version(&self) -> &str;
}
