//! The calls about approvals, in both services.

use std::collections::HashMap;

use futures_util::stream::{self, StreamExt, TryStreamExt};

use super::convert::{given, write_approval};
use super::streams::Replies;
use super::{Service, pb};
use crate::decider::Call;
use crate::model::{Approval, ApprovalState, Error};

fn shutting_down() -> Error {
    Error::Unavailable("the service is shutting down".into())
}

impl Service {
    pub(super) async fn run_await_approval(
        &self,
        call: &Call,
        request: pb::AwaitApprovalRequest,
    ) -> Result<pb::AwaitApprovalResponse, Error> {
        let settled =
            self.0.approval_news.settled(&self.0.decider, call, &request.agent_id, &request.approval_id);
        let approval = self.0.draining.run_until_cancelled(settled).await.ok_or_else(shutting_down)??;
        Ok(pb::AwaitApprovalResponse { approval: Some(write_approval(approval)) })
    }

    pub(super) async fn run_list_approvals(
        &self,
        call: &Call,
        request: pb::ListApprovalsRequest,
    ) -> Result<pb::ListApprovalsResponse, Error> {
        let wanted = |approval: &Approval| match approval.state {
            ApprovalState::Pending => true,
            ApprovalState::Expired => false,
            _ => request.include_settled && call.now < approval.expires_at,
        };
        let approvals = self.0.decider.approvals(call, given(request.agent_id.clone()).as_deref()).await?;
        Ok(pb::ListApprovalsResponse {
            approvals: approvals.into_iter().filter(wanted).map(write_approval).collect(),
        })
    }

    pub(super) async fn run_resolve_approval(
        &self,
        call: &Call,
        request: pb::ResolveApprovalRequest,
    ) -> Result<pb::ResolveApprovalResponse, Error> {
        let pb::ResolveApprovalRequest { approval_id, approve, reason, agent_id } = request;
        let approval = self
            .0
            .decider
            .resolve_approval(call, given(agent_id).as_deref(), &approval_id, approve, &reason)
            .await?;
        Ok(pb::ResolveApprovalResponse { approval: Some(write_approval(approval)) })
    }

    /// Compares the store's approvals with those last seen, so a slow watcher queues nothing.
    pub(super) async fn run_watch_approvals(
        &self,
        call: Call,
        request: pb::WatchApprovalsRequest,
    ) -> Result<Replies<pb::WatchApprovalsResponse>, Error> {
        let (agent, news) = (given(request.agent_id), self.0.approval_news.subscribe());
        let states =
            |all: &[Approval]| all.iter().map(|one| (one.id.clone(), one.state)).collect::<HashMap<_, _>>();
        let mut first = self.0.decider.approvals(&call, agent.as_deref()).await?;
        let start = (self.clone(), call, agent, news, states(&first));
        first.retain(|approval| approval.state == ApprovalState::Pending);
        let later = stream::try_unfold(start, move |(service, call, agent, mut news, seen)| async move {
            service.0.draining.run_until_cancelled(news.next()).await.ok_or_else(shutting_down)?;
            let mut all = service.0.decider.approvals(&call.again(), agent.as_deref()).await?;
            let now_seen = states(&all);
            all.retain(|approval| seen.get(&approval.id) != Some(&approval.state));
            Ok::<_, Error>(Some((all, (service, call, agent, news, now_seen))))
        });
        let reply = |approval| {
            Ok::<_, Error>(pb::WatchApprovalsResponse { approval: Some(write_approval(approval)) })
        };
        let batches = stream::iter([Ok(first)]).chain(later);
        Ok(batches
            .map_ok(move |batch| stream::iter(batch).map(reply))
            .try_flatten()
            .map_err(Into::into)
            .boxed())
    }
}
