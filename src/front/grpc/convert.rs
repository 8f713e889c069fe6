//! Protobuf messages to the model, and back.

use std::cell::RefCell;
use std::sync::Arc;

use prost::Message;
use prost::encoding::message;
use prost_types::Timestamp;

use super::raw_struct::Unreadable;
use super::{RawStruct, pb};
use crate::decider::Limits;
use crate::model::members::required;
use crate::model::{
    Action, Approval, ApprovalState, Behavior, Dialect, Error, EvalContext, EvalResult, Event, Named, Object,
    Obligation, PolicyResult, Provenance, Severity, StepType, TextForms, Time, Verb, json, output_object,
};

/// A model enum whose protobuf twin lists the same values in the same order, from 1.
pub(crate) trait Numbered: Named + PartialEq {
    fn number(self) -> i32 {
        Self::ALL.iter().zip(1..).find_map(|(&value, number)| (value == self).then_some(number)).unwrap_or(0)
    }

    /// Zero is unset.
    fn from_number(field: &str, number: i32) -> Result<Option<Self>, Error> {
        let known = Self::ALL.iter().zip(1..).find_map(|(&value, own)| (own == number).then_some(value));
        if known.is_none() && number != 0 {
            return Err(Error::invalid(field, format!("{number} is no {} known here", Self::NOUN)));
        }
        Ok(known)
    }

    fn required(field: &str, number: i32) -> Result<Self, Error> {
        Self::from_number(field, number)?.ok_or_else(|| required(field))
    }
}

impl Numbered for StepType {}
impl Numbered for Verb {}
impl Numbered for Event {}
impl Numbered for Dialect {}
impl Numbered for Action {}
impl Numbered for Severity {}
impl Numbered for ApprovalState {}

pub(crate) fn given(text: String) -> Option<String> {
    (!text.is_empty()).then_some(text)
}

pub(crate) fn timestamp(time: Time) -> Timestamp {
    Timestamp { seconds: time.timestamp(), nanos: time.timestamp_subsec_nanos().min(999_999_999) as i32 }
}

pub(crate) fn time(field: &str, stamp: Timestamp) -> Result<Time, Error> {
    let time = u32::try_from(stamp.nanos).ok().and_then(|nanos| Time::from_timestamp(stamp.seconds, nanos));
    time.ok_or_else(|| Error::invalid(field, "is not a valid time"))
}

/// A JSON part that came as a Struct or as text.
pub(crate) fn read_part(
    field: &str,
    raw: Option<&RawStruct>,
    text: impl AsRef<[u8]>,
    limits: &Limits,
) -> Result<Option<Object>, Error> {
    match (raw, text.as_ref()) {
        (None, []) => Ok(None),
        (None, text) if field == "output" => {
            let output = limits.parse("output_json", text)?;
            Ok((!output.is_null()).then(|| output_object(output)))
        }
        (None, text) => Ok(Some(limits.parse_object(&format!("{field}_json"), text)?.0)),
        (Some(raw), []) => raw.to_object(limits.json_depth).map(Some).map_err(|cause| match cause {
            Unreadable::TooDeep => limits.too_deep(field),
            Unreadable::Malformed => Error::invalid(field, "is not a valid Struct"),
        }),
        (Some(_), _) => {
            Err(Error::invalid(field, format!("is given twice: as a Struct and as `{field}_json`")))
        }
    }
}

/// A JSON part as its pair of fields.
pub(crate) fn write_part(part: Option<&Object>, as_text: bool) -> (Option<RawStruct>, String) {
    match part {
        Some(object) if as_text => (None, serde_json::to_string(object).unwrap_or_default()),
        part => (part.map(RawStruct::exact), String::new()),
    }
}

/// `field` is what the request calls the step.
pub(crate) fn read_step(field: &str, step: Option<pb::Behavior>, limits: &Limits) -> Result<Behavior, Error> {
    read_behavior(step.ok_or_else(|| required(field))?, limits).map_err(|error| error.within(field))
}

fn read_behavior(step: pb::Behavior, limits: &Limits) -> Result<Behavior, Error> {
    let step_type = StepType::required("step_type", step.step_type)?;
    match pb::Scope::try_from(step.scope) {
        Ok(pb::Scope::Unspecified) => {}
        Ok(pb::Scope::Task) => step_type.check_scope("task")?,
        Ok(pb::Scope::Step) => step_type.check_scope("step")?,
        Err(_) => step_type.check_scope("")?,
    }
    let mut text_forms = TextForms::default();
    let mut part = |field, form, raw: &Option<RawStruct>, text: &[u8]| {
        if !text.is_empty() {
            text_forms.add(form);
        }
        read_part(field, raw.as_ref(), text, limits)
    };
    let dialect = Dialect::from_number("dialect", step.dialect)?.unwrap_or_default();
    let mut behavior = Behavior {
        input: part("input", TextForms::INPUT, &step.input, &step.input_json)?,
        output: part("output", TextForms::OUTPUT, &step.output, &step.output_json)?,
        properties: part("properties", TextForms::PROPERTIES, &step.properties, &step.properties_json)?,
        meta: part("meta", TextForms::META, &step.meta, &step.meta_json)?,
        text_forms,
        verb: dialect.derived_verb(step_type, Verb::from_number("verb", step.verb)?),
        dialect,
        aag_version: given(step.aag_version).map(Box::from),
        timestamp: step.timestamp.map(|stamp| time("timestamp", stamp)).transpose()?,
        step: (step.step != 0).then_some(step.step),
        action_id: given(step.action_id),
        event: Event::from_number("event", step.event)?,
        inherit: step.inherit,
        ..Behavior::new(step.agent_id, step.task_id, step_type, step.step_name)
    };
    behavior.drop_reserved_meta();
    Ok(behavior)
}

/// Each JSON part goes as it came or, with `all_as_text`, as text.
pub(crate) fn write_step(step: &Behavior, all_as_text: bool) -> pb::Behavior {
    let part = |part: &Option<Object>, form| {
        let (raw, text) = write_part(part.as_ref(), all_as_text || step.text_forms.has(form));
        (raw, text.into_bytes())
    };
    let (input, input_json) = part(&step.input, TextForms::INPUT);
    let (output, output_json) = part(&step.output, TextForms::OUTPUT);
    let (properties, properties_json) = part(&step.properties, TextForms::PROPERTIES);
    let (meta, meta_json) = part(&step.meta, TextForms::META);
    pb::Behavior {
        agent_id: step.agent_id.clone(),
        task_id: step.task_id.clone(),
        step_type: step.step_type.number(),
        step_name: step.step_name.clone(),
        scope: if step.step_type.scope() == "task" { pb::Scope::Task } else { pb::Scope::Step }.into(),
        verb: step.verb.map_or(0, Numbered::number),
        timestamp: step.timestamp.map(timestamp),
        step: step.step.unwrap_or(0),
        action_id: step.action_id.clone().unwrap_or_default(),
        event: step.event.map_or(0, Numbered::number),
        inherit: step.inherit,
        dialect: if step.dialect.is_earlier() { 0 } else { step.dialect.number() },
        aag_version: step.aag_version.as_deref().unwrap_or_default().into(),
        input,
        input_json,
        output,
        output_json,
        properties,
        properties_json,
        meta,
        meta_json,
    }
}

pub(crate) fn read_context(context: Option<pb::EvalContext>, limits: &Limits) -> Result<EvalContext, Error> {
    let Some(context) = context else { return Ok(EvalContext::default()) };
    Ok(EvalContext {
        user_settings: read_part(
            "context.user_settings",
            context.user_settings.as_ref(),
            &context.user_settings_json,
            limits,
        )?,
        metadata: read_part("context.metadata", context.metadata.as_ref(), &context.metadata_json, limits)?,
        agent_id: given(context.agent_id),
        task_id: given(context.task_id),
        environment: given(context.environment),
        risk_classification: given(context.risk_classification),
        user_id: given(context.user_id),
        agent_name: given(context.agent_name),
        agent_purpose: given(context.agent_purpose),
        agent_owner: given(context.agent_owner),
        agent_allowed_tools: Some(context.agent_allowed_tools).filter(|tools| !tools.is_empty()),
        cross_execution_counts: context.cross_execution_counts.into_iter().collect(),
        project_root: given(context.project_root),
    })
}

pub(crate) fn write_context(context: EvalContext) -> pb::EvalContext {
    pb::EvalContext {
        user_settings_json: write_part(context.user_settings.as_ref(), true).1,
        metadata_json: write_part(context.metadata.as_ref(), true).1,
        user_settings: None,
        metadata: None,
        agent_id: context.agent_id.unwrap_or_default(),
        task_id: context.task_id.unwrap_or_default(),
        environment: context.environment.unwrap_or_default(),
        risk_classification: context.risk_classification.unwrap_or_default(),
        user_id: context.user_id.unwrap_or_default(),
        agent_name: context.agent_name.unwrap_or_default(),
        agent_purpose: context.agent_purpose.unwrap_or_default(),
        agent_owner: context.agent_owner.unwrap_or_default(),
        agent_allowed_tools: context.agent_allowed_tools.unwrap_or_default(),
        cross_execution_counts: context.cross_execution_counts.into_iter().collect(),
        project_root: context.project_root.unwrap_or_default(),
    }
}

fn write_policy(policy: &PolicyResult) -> pb::PolicyResult {
    pb::PolicyResult {
        policy_id: policy.policy_id,
        name: policy.name.as_ref().into(),
        severity: policy.severity.number(),
        violated: policy.violated,
        reason: policy.reason().unwrap_or_default().into(),
        violation_details: policy.violation_details.as_deref().map(RawStruct::readable),
        shadow: policy.shadow,
        effect: policy.effect.as_deref().unwrap_or_default().into(),
        provenance: policy.provenance.as_deref().map(|provenance| {
            Box::new(pb::Provenance {
                rule_type: provenance.rule_type.clone(),
                manifest_id: json::text(&provenance.manifest_id).into(),
                manifest_name: provenance.manifest_name.clone().unwrap_or_default(),
            })
        }),
    }
}

/// [`write_result`], encoded. Each policy is written straight into the bytes, which saves a list and measuring it.
pub(super) fn encode_result(mut result: EvalResult, input_as_text: bool) -> Vec<u8> {
    const POLICIES_FIELD: u32 = 3;
    thread_local! {
        /// The shared list that this thread encoded last, and its bytes.
        static LAST: RefCell<(Arc<[PolicyResult]>, Vec<u8>)> = RefCell::default();
    }
    let policies = std::mem::take(&mut result.policies);
    let mut bytes = Vec::with_capacity(64 * (policies.len() + 1));
    write_result(result, input_as_text).encode_raw(&mut bytes);
    let encode = |bytes: &mut Vec<u8>| {
        policies.iter().for_each(|policy| message::encode(POLICIES_FIELD, &write_policy(policy), bytes));
    };
    match policies.shared() {
        Some(shared) => LAST.with_borrow_mut(|(last, encoded)| {
            if !Arc::ptr_eq(last, shared) {
                (*last, *encoded) = (Arc::clone(shared), Vec::new());
                encode(encoded);
            }
            bytes.extend_from_slice(encoded);
        }),
        None => encode(&mut bytes),
    }
    bytes
}

/// `input_as_text` is the form in which an obligation's arguments go.
pub(crate) fn write_result(result: EvalResult, input_as_text: bool) -> pb::EvalResult {
    pb::EvalResult {
        action: result.action.number(),
        risk_score: result.risk_score,
        policies: result.policies.iter().map(write_policy).collect(),
        blocked: result.blocked,
        policy_set_version: result.policy_set_version.as_ref().into(),
        approval: result.approval.map(|approval| write_approval(*approval)),
        obligation: result.obligation.map(|obligation| {
            let (input, input_json) = write_part(Some(&obligation.input), input_as_text);
            pb::Obligation { step_name: obligation.step_name, input, input_json, policy: obligation.policy }
        }),
    }
}

/// What a client reads of a reply, which the service may have filled to its own limits.
pub(crate) const REPLY_LIMITS: Limits = Limits { json_depth: 128, ..Limits::DEFAULT };

/// As [`read_result`], for that of an Evaluate, which `build.rs` leaves encoded.
pub(crate) fn read_encoded_result(bytes: &[u8]) -> Result<EvalResult, Error> {
    read_result(Some(Message::decode(bytes).map_err(|_| Error::invalid("result", "cannot be read"))?))
}

/// A reply with no result, or with an action unknown here, is an error and never an allow.
pub(crate) fn read_result(result: Option<pb::EvalResult>) -> Result<EvalResult, Error> {
    let result = result.ok_or_else(|| required("result"))?;
    let policy = |policy: pb::PolicyResult| {
        let details = read_part("violation_details", policy.violation_details.as_ref(), "", &REPLY_LIMITS)?;
        Ok(PolicyResult {
            policy_id: policy.policy_id,
            name: policy.name.into(),
            severity: Severity::required("severity", policy.severity)?,
            violated: policy.violated,
            violation_details: details.map(Box::new),
            shadow: policy.shadow,
            effect: given(policy.effect).map(Into::into),
            provenance: policy.provenance.map(|provenance| {
                let pb::Provenance { rule_type, manifest_id, manifest_name } = *provenance;
                let (manifest_id, manifest_name) = (given(manifest_id).into(), given(manifest_name));
                Provenance { rule_type, manifest_id, manifest_name }.into()
            }),
        })
    };
    let obligation = |obligation: pb::Obligation| {
        let input =
            read_part("obligation.input", obligation.input.as_ref(), &obligation.input_json, &REPLY_LIMITS)?;
        Ok(Box::new(Obligation {
            step_name: obligation.step_name,
            input: input.unwrap_or_default(),
            policy: obligation.policy,
        }))
    };
    let action = Action::required("result.action", result.action)?;
    Ok(EvalResult {
        action,
        risk_score: result.risk_score,
        blocked: action == Action::Block,
        policies: result.policies.into_iter().map(policy).collect::<Result<_, Error>>()?,
        policy_set_version: result.policy_set_version.into(),
        approval: result.approval.map(|approval| read_approval(Some(approval)).map(Box::new)).transpose()?,
        obligation: result.obligation.map(obligation).transpose()?,
    })
}

pub(crate) fn write_approval(approval: Approval) -> pb::Approval {
    pb::Approval {
        input_json: write_part(Some(&approval.input), true).1,
        input_digest: approval.input_digest,
        id: approval.id,
        reason: approval.reason,
        expires_at: Some(timestamp(approval.expires_at)),
        state: approval.state.number(),
        agent_id: approval.agent_id,
        task_id: approval.task_id,
        step_name: approval.step_name,
        policy: approval.policy,
        requested_at: Some(timestamp(approval.requested_at)),
        resolved_by: approval.resolved_by.unwrap_or_default(),
        resolution: approval.resolution.unwrap_or_default(),
    }
}

pub(crate) fn read_approval(approval: Option<pb::Approval>) -> Result<Approval, Error> {
    let approval = approval.ok_or_else(|| required("approval"))?;
    Ok(Approval {
        input: read_part("approval.input", None, &approval.input_json, &REPLY_LIMITS)?.unwrap_or_default(),
        state: ApprovalState::required("approval.state", approval.state)?,
        requested_at: time("approval.requested_at", approval.requested_at.unwrap_or_default())?,
        expires_at: time("approval.expires_at", approval.expires_at.unwrap_or_default())?,
        id: approval.id,
        reason: approval.reason,
        policy: approval.policy,
        agent_id: approval.agent_id,
        task_id: approval.task_id,
        step_name: approval.step_name,
        input_digest: approval.input_digest,
        resolved_by: given(approval.resolved_by),
        resolution: given(approval.resolution),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_twins<T: Numbered>(proto_name: impl Fn(i32) -> Option<&'static str>) {
        for value in T::ALL {
            let word = value.name().trim_start_matches("step.").replace('.', "_").to_uppercase();
            assert!(proto_name(value.number()).unwrap().ends_with(&format!("_{word}")), "{word}");
        }
        assert_eq!(proto_name(T::ALL.len() as i32 + 1), None);
    }

    #[test]
    fn the_enums_are_in_the_order_of_their_protobuf_twins() {
        assert_twins::<StepType>(|n| pb::StepType::try_from(n).ok().map(|v| v.as_str_name()));
        assert_twins::<Verb>(|n| pb::Verb::try_from(n).ok().map(|v| v.as_str_name()));
        assert_twins::<Dialect>(|n| pb::Dialect::try_from(n).ok().map(|v| v.as_str_name()));
        assert_twins::<Event>(|n| pb::Event::try_from(n).ok().map(|v| v.as_str_name()));
        assert_twins::<Action>(|n| pb::Action::try_from(n).ok().map(|v| v.as_str_name()));
        assert_twins::<Severity>(|n| pb::Severity::try_from(n).ok().map(|v| v.as_str_name()));
        assert_twins::<ApprovalState>(|n| pb::ApprovalState::try_from(n).ok().map(|v| v.as_str_name()));
    }
}
