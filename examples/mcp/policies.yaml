# Once a task has touched a secret file, it can read on but change nothing.
- name: no write after a secret
  scope: step_execution
  severity: critical
  rule_type: tainted_path_block
  params:
    taint_step_type: step.resource
    taint_property_filter: {data.classification: secret}
    target_step_types: [step.resource]
    target_verb: POST
- name: no edit after a secret
  scope: step_execution
  severity: critical
  rule_type: tainted_path_block
  params:
    taint_step_type: step.resource
    taint_property_filter: {data.classification: secret}
    target_step_types: [step.resource]
    target_verb: PATCH
