- name: No mail after a secret
  scope: step_execution
  severity: critical
  rule_type: tainted_path_block
  params:
    taint_step_type: step.resource
    taint_property_filter: {data.classification: secret}
    target_step_types: [step.message]
