//! AdminService.

use tonic::{Request, Response, Status};

use super::convert::{Numbered, given, timestamp};
use super::decision::Answer;
use super::pb::admin_service_server::AdminService;
use super::streams::Replies;
use super::{RawStruct, Service, pb};
use crate::actors::sources::{PolicyStatus, SourceStatus};
use crate::document::Diagnostic;
use crate::model::{Error, Named, PolicyScope};
use crate::policy::Listing;
use crate::rules::RuleSpec;

impl Service {
    fn require_admin<T>(&self, method: &'static str, request: &Request<T>) -> Result<(), Status> {
        let call = self.call(method, request)?;
        Ok(call.caller.require_role(&[]).map_err(|error| self.0.decider.refuse(&call, None, error))?)
    }
}

#[tonic::async_trait]
impl AdminService for Service {
    type WatchApprovalsStream = Replies<pb::WatchApprovalsResponse>;

    async fn get_policy_status(
        &self,
        request: Request<pb::GetPolicyStatusRequest>,
    ) -> Answer<pb::GetPolicyStatusResponse> {
        self.require_admin("GetPolicyStatus", &request)?;
        Ok(Response::new(pb::GetPolicyStatusResponse { status: Some(status(self.0.sources.status())) }))
    }

    async fn reload_policies(
        &self,
        request: Request<pb::ReloadPoliciesRequest>,
    ) -> Answer<pb::ReloadPoliciesResponse> {
        self.require_admin("ReloadPolicies", &request)?;
        Ok(Response::new(pb::ReloadPoliciesResponse { status: Some(status(self.0.sources.reload().await)) }))
    }

    async fn list_policies(
        &self,
        request: Request<pb::ListPoliciesRequest>,
    ) -> Answer<pb::ListPoliciesResponse> {
        self.require_admin("ListPolicies", &request)?;
        let set = self.0.decider.policies();
        let policies = set.policies.listings().map(policy).collect();
        Ok(Response::new(pb::ListPoliciesResponse { policies, policy_set_version: set.version.to_string() }))
    }

    async fn list_rules(&self, request: Request<pb::ListRulesRequest>) -> Answer<pb::ListRulesResponse> {
        self.require_admin("ListRules", &request)?;
        let scope = given(request.into_inner().scope).map(|scope| scope.parse::<PolicyScope>());
        let scope = scope.transpose().map_err(|message| Error::invalid("scope", message))?;
        let rules =
            self.0.loader.rules.iter().filter(|rule| scope.is_none_or(|scope| rule.scopes.contains(&scope)));
        Ok(Response::new(pb::ListRulesResponse { rules: rules.map(rule).collect() }))
    }

    async fn validate_policies(
        &self,
        request: Request<pb::ValidatePoliciesRequest>,
    ) -> Answer<pb::ValidatePoliciesResponse> {
        self.require_admin("ValidatePolicies", &request)?;
        let pb::ValidatePoliciesRequest { content, file_name } = request.into_inner();
        let loader = self.0.loader.beside(&self.0.decider.policies().policies);
        // Compiling a large file takes long enough to hold up decisions.
        let load = move || loader.load(given(file_name).as_deref().unwrap_or("policies"), content);
        let loaded =
            tokio::task::spawn_blocking(load).await.map_err(|error| Status::internal(error.to_string()))?;
        Ok(Response::new(match loaded {
            Ok(policies) => pb::ValidatePoliciesResponse {
                valid: true,
                policy_count: policies.len() as u32,
                errors: Vec::new(),
                warnings: policies.warnings.into_iter().map(diagnostic).collect(),
            },
            Err(failure) => pb::ValidatePoliciesResponse {
                errors: failure.errors.into_iter().map(diagnostic).collect(),
                ..Default::default()
            },
        }))
    }

    async fn list_approvals(
        &self,
        request: Request<pb::ListApprovalsRequest>,
    ) -> Answer<pb::ListApprovalsResponse> {
        Ok(Response::new(
            self.run_list_approvals(&self.call("ListApprovals", &request)?, request.into_inner()).await?,
        ))
    }

    async fn watch_approvals(
        &self,
        request: Request<pb::WatchApprovalsRequest>,
    ) -> Answer<Self::WatchApprovalsStream> {
        Ok(Response::new(
            self.run_watch_approvals(self.call("WatchApprovals", &request)?, request.into_inner()).await?,
        ))
    }

    async fn resolve_approval(
        &self,
        request: Request<pb::ResolveApprovalRequest>,
    ) -> Answer<pb::ResolveApprovalResponse> {
        Ok(Response::new(
            self.run_resolve_approval(&self.call("ResolveApproval", &request)?, request.into_inner()).await?,
        ))
    }
}

fn status(status: PolicyStatus) -> pb::PolicyStatus {
    let source = |source: SourceStatus| pb::SourceStatus {
        name: source.name,
        source: source.source.into(),
        agent_id: source.agent_id.unwrap_or_default(),
        loaded: source.loaded,
        stale: source.stale,
        policy_count: source.policy_count as u32,
        last_success: source.last_success.map(timestamp),
        last_attempt: source.last_attempt.map(timestamp),
        error: source.error.unwrap_or_default(),
    };
    let rejected = status.rejected.into_iter().map(|one| pb::RejectedPolicy {
        source: one.source,
        name: one.name,
        error: one.error,
    });
    pb::PolicyStatus {
        loaded: status.loaded,
        stale: status.stale,
        source: status.source.into(),
        policy_count: status.policy_count as u32,
        last_success: status.last_success.map(timestamp),
        last_attempt: status.last_attempt.map(timestamp),
        ttl_remaining_seconds: status.ttl_remaining_seconds,
        policy_set_version: status.policy_set_version,
        instance_id: status.instance_id,
        fail_mode: status.fail_mode.to_string(),
        enforcing_nothing: status.enforcing_nothing,
        sources: status.sources.into_iter().map(source).collect(),
        rejected: rejected.collect(),
    }
}

fn policy(listing: &Listing) -> pb::Policy {
    pb::Policy {
        id: listing.id,
        name: listing.name.to_string(),
        scope: listing.scope.into(),
        rule_type: listing.rule_type.clone(),
        params: Some(RawStruct::readable(&listing.params)),
        severity: listing.severity.number(),
        enabled: listing.enabled,
        agent_id: listing.agent_id.as_deref().unwrap_or_default().into(),
        risk_classification: listing.risk_classification.clone().unwrap_or_default(),
        description: listing.description.clone(),
        source: listing.source.to_string(),
        shadow: listing.shadow,
        dialect: listing.dialect.number(),
    }
}

fn rule(rule: &RuleSpec) -> pb::Rule {
    pb::Rule {
        name: rule.name.clone(),
        description: rule.description.clone(),
        scopes: rule.scopes.iter().map(|scope| scope.name().into()).collect(),
        params_schema: rule.standalone_schema().as_object().map(RawStruct::readable),
        example_params: rule.example.as_object().map(RawStruct::readable),
    }
}

fn diagnostic(diagnostic: Diagnostic) -> pb::Diagnostic {
    pb::Diagnostic {
        file: diagnostic.file,
        line: diagnostic.line,
        column: diagnostic.column,
        policy: diagnostic.policy.unwrap_or_default(),
        message: diagnostic.message,
        help: diagnostic.help.unwrap_or_default(),
    }
}
