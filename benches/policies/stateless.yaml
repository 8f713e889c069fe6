# For the benchmarks: the ten conditions of stateless.cedar.
- name: rule 1
  scope: step_execution
  severity: critical
  rule_type: not
  params: {condition: {rule_type: field_in_list, params: {field: target.table, values: [users]}}}
- name: rule 2
  scope: step_execution
  severity: critical
  rule_type: not
  params: {condition: {rule_type: field_in_list, params: {field: target.table, values: [payments]}}}
- name: rule 3
  scope: step_execution
  severity: critical
  rule_type: not
  params: {condition: {rule_type: field_in_list, params: {field: target.trust, values: [external]}}}
- name: rule 4
  scope: step_execution
  severity: critical
  rule_type: not
  params: {condition: {rule_type: field_in_list, params: {field: target.host, values: [evil.test]}}}
- name: rule 5
  scope: step_execution
  severity: critical
  rule_type: not
  params: {condition: {rule_type: field_in_list, params: {field: data.classification, values: [secret]}}}
- name: rule 6
  scope: step_execution
  severity: critical
  rule_type: not
  params: {condition: {rule_type: field_in_list, params: {field: data.classification, values: [pii]}}}
- name: rule 7
  scope: step_execution
  severity: critical
  rule_type: not
  params: {condition: {rule_type: field_in_list, params: {field: data.rows, values: [1000]}}}
- name: rule 8
  scope: step_execution
  severity: critical
  rule_type: not
  params: {condition: {rule_type: field_in_list, params: {field: input.status, values: [deleted]}}}
- name: rule 9
  scope: step_execution
  severity: critical
  rule_type: not
  params: {condition: {rule_type: field_in_list, params: {field: input.ticket, values: [SEC-1]}}}
- name: rule 10
  scope: step_execution
  severity: critical
  rule_type: not
  params: {condition: {rule_type: field_in_list, params: {field: step_name, values: [delete_ticket]}}}
