//! Digests of a policy set's parts, by which a backtest knows what has changed since.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::model::{Dialect, PolicyScope};
use crate::policy::{FailMode, Listing, Policy, PolicySet};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Fingerprint {
    /// For steps of the earlier dialect.
    fail_mode: FailMode,
    /// The operator chose none, so that for current steps it is `closed`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    fail_mode_is_default: bool,
    /// By name. Policies that share a name share a digest.
    pub path_policies: BTreeMap<String, String>,
    /// One digest for all tool rules, since each rule's effect depends on those before it.
    pub tool_rules: String,
    pub inventory: String,
    /// One digest for all registration policies, if any of them can bar an agent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bars: Option<String>,
}

impl Fingerprint {
    pub fn chosen_fail_mode(&self) -> Option<FailMode> {
        Some(self.fail_mode).filter(|_| !self.fail_mode_is_default)
    }

    pub fn of(set: &PolicySet) -> Self {
        let add = |digest: &mut Sha256, listing: &Listing| {
            digest.update(serde_json::to_vec(listing).unwrap_or_default());
        };
        let (mut paths, mut tools, mut inventory) = (BTreeMap::new(), Sha256::new(), Sha256::new());
        let mut registration = Sha256::new();
        let mut enabled = set.policies.paths.iter().filter(|policy| policy.listing.enabled);
        for policy in enabled.clone() {
            add(paths.entry(policy.listing.name.to_string()).or_default(), &policy.listing);
            if policy.scope == PolicyScope::AgentRegistration {
                add(&mut registration, &policy.listing);
            }
        }
        set.policies.tools.iter().for_each(|rule| add(&mut tools, &rule.listing));
        set.policies.classifiers.iter().for_each(|classifier| inventory.update(classifier.version()));
        Self {
            fail_mode: set.fail_mode(Dialect::Earlier),
            fail_mode_is_default: set.chosen_fail_mode.is_none(),
            path_policies: paths.into_iter().map(|(name, digest)| (name, short(digest))).collect(),
            tool_rules: short(tools),
            inventory: short(inventory),
            bars: enabled.any(Policy::can_bar).then(|| short(registration)),
        }
    }
}

fn short(digest: Sha256) -> String {
    hex::encode(digest.finalize().get(..8).unwrap_or_default())
}
