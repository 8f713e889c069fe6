- name: One run of code
  scope: step_execution
  severity: critical
  rule_type: execution_max_steps
  params: {step_type: step.exec, max_steps: 1}
# A redirect that was not followed would use this up, unless it is released.
- name: One deletion
  scope: step_execution
  severity: critical
  rule_type: execution_max_steps
  params: {step_type: step.self, max_steps: 1}
# Reads only the earlier shape of a gate.
- name: A person clears an edit
  scope: step_execution
  severity: critical
  rule_type: step_requires_gate
  params: {target_step_types: [step.resource], target_verb: PATCH, gate_check_type: human_approval}
