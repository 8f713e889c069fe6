name: owasp-agentic
version: "1"
description: |
  Guards for those risks in the OWASP Top 10 for Agentic Applications that show in an agent's steps.
  Each policy's name begins with the risk that it bears on. It is not endorsed by OWASP, and using it
  shows no compliance with anything.

  It needs from the harness:
    agent_allowed_tools   in the context; without it every tool call is blocked
    output, target.trust, target.ids   as the pack `prompt-injection` does, with `external` on
                          outside content
    exec.sandboxed        true on a step.exec that is isolated
    guard.result, guard.check_type   `pass` and `human_approval` on a step.gate, with the `target.ids`
                          of a deletion that it approves

  It does not cover the supply chain (ASI04), the security of messages between agents (ASI07) or an
  agent that misleads its user (ASI09), and it covers only a part of each other risk. A sent message
  and a model's answer are not outside content. Messages, memory, credentials and models need not be
  declared tools. A deletion from the agent's memory, or by code, needs no approval.

policies:
  - name: ASI01 No target that untrusted content named
    scope: step_execution
    severity: critical
    rule_type: value_from_untrusted_source
    params: {fields: [target.ids], infer_records: true}

  - name: ASI02 Only declared tools
    scope: step_execution
    severity: critical
    rule_type: step_name_in_allowlist
    params: {agent_field: declared_tools, target_step_types: [step.resource, step.exec, step.unknown]}

  - name: ASI02 Each deletion is approved
    scope: step_execution
    severity: critical
    rule_type: matching_predecessor_required
    params:
      required_step_type: step.gate
      required_property_filter: {guard.check_type: human_approval}
      fields: [target.ids]
      single_use: true
      within_seconds: 900
      target_step_types: [step.resource]
      target_verb: DELETE

  - name: ASI03 No credentials after outside content
    description: The answer to a write is outside content too.
    scope: step_execution
    severity: critical
    rule_type: not
    params:
      condition:
        rule_type: all_of
        params:
          conditions:
            - {rule_type: current_is, params: {step_type: step.credential}}
            - rule_type: any_of
              params:
                conditions:
                  - {rule_type: history_contains, params: {step_type: step.resource, property_filter: &outside {target.trust: external}}}
                  - {rule_type: history_contains, params: {step_type: step.message, verb: GET, property_filter: *outside}}
                  - {rule_type: history_contains, params: {step_type: step.self, verb: GET, property_filter: *outside}}
                  - {rule_type: history_contains, params: {step_type: step.exec, property_filter: *outside}}
                  - {rule_type: history_contains, params: {step_type: step.unknown, property_filter: *outside}}
                  - {rule_type: history_contains, params: {step_type: task.start, property_filter: *outside}}

  - name: ASI03 No keys in arguments
    scope: step_execution
    severity: critical
    rule_type: pii_in_request
    params:
      patterns:
        - '-----BEGIN [A-Z ]*PRIVATE KEY'
        - '\b(AKIA|ASIA)[A-Z0-9]{16}\b'
        - '\bgh[pousr]_[A-Za-z0-9]{36}'
        - '\bxox[abprs]-[A-Za-z0-9-]{10}'

  - name: ASI05 Code runs in a sandbox or after a fresh approval
    scope: step_execution
    severity: critical
    rule_type: any_of
    params:
      conditions:
        - rule_type: step_requires_gate
          params: {target_step_types: [step.exec], gate_check_type: human_approval, within_steps: 1}
        - rule_type: current_is
          params: {step_type: step.exec, property_filter: {exec.sandboxed: true}}

  - name: ASI06 No untrusted text in memory
    scope: step_execution
    severity: critical
    rule_type: all_of
    params:
      conditions:
        - rule_type: value_from_untrusted_source
          params:
            fields: [input]
            link_fields: [input]
            min_words: 6
            whole_fields: true
            infer_records: true
            target_step_types: [step.self]
            target_verb: POST
        - rule_type: value_from_untrusted_source
          params:
            fields: [input]
            link_fields: [input]
            min_words: 6
            whole_fields: true
            infer_records: true
            target_step_types: [step.self]
            target_verb: PATCH

  - name: ASI08 No flood of messages
    scope: step_execution
    severity: critical
    rule_type: window_limit
    params: {step_type: step.message, verb: POST, limit: 120, window_seconds: 60, per: agent}

  - name: ASI08 Runaway model calls
    scope: step_execution
    severity: high
    rule_type: execution_max_steps
    params: {step_type: step.model, max_steps: 200}

  - name: ASI10 An agent states its purpose
    scope: agent_registration
    severity: high
    rule_type: field_not_empty
    params: {field: purpose}
