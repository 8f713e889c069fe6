//! Judges an agent before it starts.

use std::borrow::Cow;

use super::{Call, Decider, Evaluated, Event, Role, Subject};
use crate::engine::{Detail, Question};
use crate::model::{Error, EvalContext, Object};

impl Decider {
    pub fn evaluate_registration(
        &self,
        call: &Call,
        agent_data: &Object,
        context: &EvalContext,
        detail: Detail,
    ) -> Result<Evaluated, Error> {
        let mut context = Cow::Borrowed(context);
        // Fill in the id, so that a caller bound to one agent cannot avoid its policies by omitting it.
        if context.agent_id.as_ref().is_none_or(String::is_empty)
            && let Some(agents) = call.caller.agents.as_ref().filter(|agents| agents.len() == 1)
        {
            context.to_mut().agent_id = agents.first().cloned();
        }
        let agent = context.agent_id.clone().unwrap_or_default();
        let limits = &self.settings.limits;
        let checks = || {
            Some(&agent)
                .filter(|id| !id.is_empty())
                .map_or(Ok(()), |id| limits.check_id("context.agent_id", id))?;
            limits.check_depth("agent_data", Some(agent_data))?;
            limits.check_context(&context)?;
            call.caller.require(&[Role::Agent], &agent)?;
            self.admit()
        };
        checks().map_err(|error| self.refuse(call, None, error))?;

        self.complete_context(&agent, &mut context);
        let set = self.set.load();
        let decision = self
            .judge(&set, &agent)
            .registration(agent_data, Question { context: &context, now: call.now, detail });
        let (mut result, explanation) =
            decision.finish(&set, detail.explain.then(|| "the agent's registration".into()));
        let subject = Subject::Registration { agent_data };
        self.emit(Event::Decided { call, set: &set, subject, context: &context, result: &result });
        if detail.violations_only {
            result.policies.keep_violated();
        }
        Ok(Evaluated { result, action_id: None, explanation, recorded: None })
    }
}
