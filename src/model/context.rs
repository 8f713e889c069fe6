use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize};

use super::members::{Members, mistyped};
use super::wire::Plain;
use super::{Error, Object, json};

/// What the caller knows about the agent and its surroundings. Every field is optional.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct EvalContext {
    /// Must agree with the step's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent_id: Option<String>,
    /// Must agree with the step's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub task_id: Option<String>,
    /// Such as `production`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub environment: Option<String>,
    /// Selects the policies of one classification. Without it, those of all apply.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub risk_classification: Option<String>,
    /// The person for whom the agent works.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_id: Option<String>,
    /// The agent's display name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent_name: Option<String>,
    /// What the agent is for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent_purpose: Option<String>,
    /// Who answers for the agent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent_owner: Option<String>,
    /// The tools that the agent declared.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent_allowed_tools: Option<Vec<String>>,
    /// The user's preferences.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_settings: Option<Object>,
    /// The caller's own counts across tasks, by `TYPE|MINUTES|FILTER`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub cross_execution_counts: BTreeMap<String, i64>,
    /// The directory that `path_within_root` keeps paths inside.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub project_root: Option<String>,
    /// Facts that tool policies read as `metadata.*`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metadata: Option<Object>,
}

impl EvalContext {
    /// The fields, as files name them.
    #[rustfmt::skip]
    pub(crate) const KEYS: &[&str] = &[
        "agent_id", "task_id", "environment", "risk_classification", "user_id", "agent_name", "agent_purpose",
        "agent_owner", "agent_allowed_tools", "user_settings", "cross_execution_counts", "project_root", "metadata",
    ];

    /// Empty text is no classification, as it must be over gRPC.
    pub(crate) fn classification(&self) -> Option<&str> {
        self.risk_classification.as_deref().filter(|text| !text.is_empty())
    }

    pub(crate) fn read(mut members: Members) -> Result<Self, Error> {
        let counts = members.nested("cross_execution_counts", |counts| {
            let count =
                |(key, value): (String, serde_json::Value)| match value.as_number().and_then(json::whole) {
                    Some(count) => Ok((key, count.clamp(0, i64::MAX.into()) as i64)),
                    None => Err(mistyped(&json::excerpt(&key), "a whole number", &value)),
                };
            counts.0.into_iter().map(count).collect()
        })?;
        Ok(Self {
            agent_id: members.text("agent_id")?,
            task_id: members.text("task_id")?,
            environment: members.text("environment")?,
            risk_classification: members.text("risk_classification")?,
            user_id: members.text("user_id")?,
            agent_name: members.text("agent_name")?,
            agent_purpose: members.text("agent_purpose")?,
            agent_owner: members.text("agent_owner")?,
            agent_allowed_tools: members.texts("agent_allowed_tools")?,
            user_settings: members.object("user_settings")?,
            cross_execution_counts: counts.unwrap_or_default(),
            project_root: members.text("project_root")?,
            metadata: members.object("metadata")?,
        })
    }

    /// Puts what the operator set for this agent over what the caller said. Objects merge by key.
    pub(crate) fn override_with(&mut self, operator: &Self) {
        fn replace<T: Clone>(ours: &mut Option<T>, theirs: &Option<T>) {
            if theirs.is_some() {
                ours.clone_from(theirs);
            }
        }
        fn merge(ours: &mut Option<Object>, theirs: &Option<Object>) {
            if let Some(theirs) = theirs {
                ours.get_or_insert_default().extend(theirs.clone());
            }
        }
        replace(&mut self.environment, &operator.environment);
        replace(&mut self.risk_classification, &operator.risk_classification);
        replace(&mut self.user_id, &operator.user_id);
        replace(&mut self.agent_name, &operator.agent_name);
        replace(&mut self.agent_purpose, &operator.agent_purpose);
        replace(&mut self.agent_owner, &operator.agent_owner);
        replace(&mut self.agent_allowed_tools, &operator.agent_allowed_tools);
        replace(&mut self.project_root, &operator.project_root);
        merge(&mut self.user_settings, &operator.user_settings);
        merge(&mut self.metadata, &operator.metadata);
        self.cross_execution_counts.extend(operator.cross_execution_counts.clone());
    }
}

impl<'de> Deserialize<'de> for EvalContext {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Members::of(Plain::deserialize(deserializer)?.0, "the value")
            .and_then(Self::read)
            .map_err(serde::de::Error::custom)
    }
}
