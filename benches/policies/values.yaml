# Each rule that follows values, with a part to play in the step that is timed.
- name: origin
  scope: step_execution
  rule_type: value_from_untrusted_source
  params: {fields: [input.to], link_fields: [input.note], target_verb: POST}
- name: approved
  scope: step_execution
  rule_type: matching_predecessor_required
  params: {required_step_type: step.gate, fields: [input.order], single_use: true, target_step_types: [step.resource], target_verb: POST}
- name: fresh gate
  scope: step_execution
  rule_type: step_requires_gate
  params: {target_step_types: [step.resource], within_steps: 10, within_seconds: 86400}
- name: sum
  scope: step_execution
  rule_type: window_limit
  params: {step_type: step.resource, aggregate: sum, field: input.amount, group_by: input.to, limit: 5000, window_seconds: 86400, per: agent}
- name: recipients
  scope: step_execution
  rule_type: window_limit
  params: {step_type: step.resource, aggregate: distinct, field: input.to, limit: 100000, window_seconds: 86400}
- name: expression
  scope: step_execution
  rule_type: expression
  params: {expression: step.input.amount <= 500}
