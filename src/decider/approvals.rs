//! Approvals: each is bound to one call, and lets it pass once.

use super::{Call, Decider, Event, Role};
use crate::engine::{Decision, Fault};
use crate::model::json;
use crate::model::{Approval, ApprovalState, Behavior, Error, Object, Time};
use crate::policy::PolicySet;
use crate::privacy::Part;
use crate::store::{AgentState, Change, Reads, TaskKey, View};

/// Includes settled approvals, which are dropped some minutes after they expire.
const MAX_APPROVALS_PER_AGENT: usize = 10_000;
const MAX_RESOLUTION_CHARS: usize = 2_000;

fn unknown(id: &str) -> Error {
    Error::NotFound(format!("there is no approval {:?}; it may have expired", json::excerpt(id)))
}

impl Decider {
    /// If the step lacks only an approval: finds, uses or requests one, and updates `decision` to match.
    /// Returns the approval, and whether it is new or changed and so must be stored.
    pub(super) fn settle_approval(
        &self,
        call: &Call,
        set: &PolicySet,
        step: &Behavior,
        decision: &mut Decision,
        agent: Option<&AgentState>,
        room: usize,
    ) -> Result<Option<(Box<Approval>, bool)>, Error> {
        let Some(place) = decision.demand.approval.filter(|_| !decision.blocks()) else { return Ok(None) };
        let (Some(agent), Some(policy)) = (agent, decision.policies.get(place)) else {
            return Err(Error::Unavailable("the approvals could not be read".into()));
        };
        if step.input.iter().flat_map(Object::values).any(json::is_rounded) {
            let reason = "an argument is a number too large to be read exactly, so no approval could be bound to it; send it as text";
            decision.block(Fault { name: "approval_impossible", reason: reason.into() });
            return Ok(None);
        }
        let input_digest = json::digest(step.input.as_ref());
        let stands = |approval: &&Approval| {
            (&approval.task_id, &approval.step_name, &approval.input_digest)
                == (&step.task_id, &step.step_name, &input_digest)
                && call.now < approval.expires_at
                && !matches!(approval.state, ApprovalState::Used | ApprovalState::Expired)
        };
        let standing = agent.approvals().iter().find(stands).cloned();
        if let Some(approved) = standing.as_ref().filter(|approval| approval.state == ApprovalState::Approved)
        {
            decision.policies.edit(|policies| {
                if let Some(policy) = policies.get_mut(place) {
                    (policy.violated, policy.violation_details) = (false, None);
                }
            });
            return Ok(Some((Box::new(Approval { state: ApprovalState::Used, ..approved.clone() }), true)));
        }
        decision.score = 1.0;
        if let Some(standing) = standing {
            return Ok(Some((Box::new(standing), false)));
        }
        if agent.approvals().len() >= MAX_APPROVALS_PER_AGENT {
            return Err(Error::Full(format!(
                "the agent is at its limit of {MAX_APPROVALS_PER_AGENT} approvals"
            )));
        }
        let asked = Approval {
            id: uuid::Uuid::new_v4().to_string(),
            state: ApprovalState::Pending,
            reason: policy.reason().unwrap_or_default().into(),
            policy: policy.name.to_string(),
            agent_id: step.agent_id.clone(),
            task_id: step.task_id.clone(),
            step_name: step.step_name.clone(),
            input: self.redact(set, step, step.input.as_ref(), Part::ToolArguments),
            input_digest,
            requested_at: call.now,
            expires_at: call.now.checked_add_signed(self.settings.approval_lifetime).unwrap_or(Time::MAX_UTC),
            resolved_by: None,
            resolution: None,
        };
        self.settings.limits.check_room(AgentState::approval_bytes(&asked), room)?;
        Ok(Some((Box::new(asked), true)))
    }

    /// One approval as it stands, for the agent that asked or for an approver.
    pub async fn approval(&self, call: &Call, agent: &str, id: &str) -> Result<Approval, Error> {
        let found = async {
            self.settings.limits.check_id("agent_id", agent)?;
            call.caller.require(&[Role::Agent, Role::Approver], agent)?;
            self.find_approval(call, Some(agent), id).await
        };
        found.await.map_err(|error| self.refuse(call, None, error))
    }

    /// The approvals that the caller may settle, oldest first. Recently expired ones are among them.
    pub async fn approvals(&self, call: &Call, agent: Option<&str>) -> Result<Vec<Approval>, Error> {
        let listed = async {
            require_approver(call, agent)?;
            self.visible_approvals(call, agent).await
        };
        listed.await.map_err(|error| self.refuse(call, None, error))
    }

    /// Approves or denies an approval. Fails unless it is pending, so an answer cannot count twice.
    pub async fn resolve_approval(
        &self,
        call: &Call,
        agent: Option<&str>,
        id: &str,
        approve: bool,
        resolution: &str,
    ) -> Result<Approval, Error> {
        let decide = |view: View<'_>| {
            let stored = view
                .agent
                .and_then(|agent| agent.approvals().iter().find(|approval| approval.id == id).cloned());
            let approval = stored.ok_or_else(|| unknown(id))?.seen_at(call.now);
            if approval.state != ApprovalState::Pending {
                return Err(Error::Conflict(format!("the approval is {}, not pending", approval.state)));
            }
            let settled = Approval {
                state: if approve { ApprovalState::Approved } else { ApprovalState::Denied },
                resolved_by: Some(call.caller.name.clone()),
                resolution: (!resolution.is_empty())
                    .then(|| resolution.chars().take(MAX_RESOLUTION_CHARS).collect()),
                ..approval
            };
            Ok((settled.clone(), vec![Change::Approval(Box::new(settled))]))
        };
        let resolved = async {
            require_approver(call, agent)?;
            self.admit()?;
            let found = self.find_approval(call, agent, id).await?;
            let key = TaskKey { agent: &found.agent_id, task: &found.task_id };
            self.take_turn(call, key, Reads::AGENT, decide, |approval, _| {
                self.emit(Event::ApprovalChanged { call, approval })
            })
            .await
        };
        resolved.await.map_err(|error| self.refuse(call, None, error))
    }

    async fn visible_approvals(&self, call: &Call, agent: Option<&str>) -> Result<Vec<Approval>, Error> {
        let visible = self
            .store
            .approvals(agent)
            .await?
            .into_iter()
            .filter(|one| call.caller.is_bound_to(&one.agent_id));
        let mut approvals: Vec<_> = visible.map(|approval| approval.seen_at(call.now)).collect();
        approvals.sort_by_key(|approval| approval.requested_at);
        Ok(approvals)
    }

    async fn find_approval(&self, call: &Call, agent: Option<&str>, id: &str) -> Result<Approval, Error> {
        self.visible_approvals(call, agent)
            .await?
            .into_iter()
            .find(|approval| approval.id == id)
            .ok_or_else(|| unknown(id))
    }
}

fn require_approver(call: &Call, agent: Option<&str>) -> Result<(), Error> {
    match agent {
        Some(agent) => call.caller.require(&[Role::Approver], agent),
        None => call.caller.require_role(&[Role::Approver]),
    }
}
