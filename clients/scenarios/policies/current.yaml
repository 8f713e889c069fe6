# Kyvvu's current dialect. These stop only steps that no scenario of the earlier one takes.
name: Releases
policies:
  - name: A person clears a release
    enforcement_point: step_execution
    severity: critical
    rule_type: any_of
    params:
      conditions:
        - rule_type: not
          params: {condition: {rule_type: field_in_list, params: {field: step_name, values: [release]}}}
        - rule_type: step_requires_gate
          params: {target_kinds: [step.unknown], gate_kind: human}
  - name: Think before signing
    enforcement_point: step_execution
    severity: critical
    rule_type: step_requires_predecessor
    params: {required_kind: step.model, target_kinds: [step.credential]}
  - name: Two lookups
    enforcement_point: step_execution
    severity: critical
    rule_type: execution_max_steps
    params: {kind: step.unknown, step_name: lookup, max_steps: 2}
