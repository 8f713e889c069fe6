//! Logs the first call of each tool that nothing labelled.

use std::collections::HashSet;
use std::sync::Arc;

use arc_swap::ArcSwap;

use crate::model::json::excerpt;
use crate::policy::PolicySet;

const MAX_TOOLS: usize = 256;

/// The tools that have been logged. A later call only reads it, and takes no lock.
#[derive(Default)]
pub(super) struct UnlabelledTools(ArcSwap<HashSet<Arc<str>>>);

impl UnlabelledTools {
    pub fn note(&self, tool: &str, set: &PolicySet) {
        // Only path policies read labels.
        if set.policies.paths.is_empty() {
            return;
        }
        let tool = excerpt(tool);
        let is_new = |known: &HashSet<Arc<str>>| known.len() < MAX_TOOLS && !known.contains(&*tool);
        if !is_new(&self.0.load()) {
            return;
        }
        let before = self.0.rcu(|known| {
            let mut more = HashSet::clone(known);
            more.extend(is_new(known).then(|| Arc::from(&*tool)));
            more
        });
        if !is_new(&before) {
            return;
        }
        tracing::warn!(
            tool = &*tool,
            "nothing labels this tool, so policies that read a type or a property miss its calls; list it in \
             the inventory, or add --infer-labels"
        );
        if before.len() + 1 == MAX_TOOLS {
            tracing::warn!("{MAX_TOOLS} tools have no labels; any more are only counted in the metrics");
        }
    }
}
