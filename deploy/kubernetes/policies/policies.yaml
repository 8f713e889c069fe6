# An example, enforced beside the pack `starter`. Put your own policies here.
- name: No writing after reading the vault
  scope: step_execution
  severity: critical
  rule_type: not
  params:
    condition:
      rule_type: all_of
      params:
        conditions:
          - rule_type: field_in_list
            params: {field: verb, values: [POST, PATCH, DELETE]}
          - rule_type: current_is
            params: {step_type: step.resource}
          - rule_type: history_contains
            params: {step_type: step.resource, property_filter: {target.route: /vault}}
