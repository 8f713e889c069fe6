name: data-exfiltration
version: "1"
description: |
  Keeps what a task has read from leaving your organisation.

  It needs from the harness:
    target.trust          `external` on every step that reaches outside; `user` or `internal` on
                          results that can be trusted
    data.classification   `secret` or `pii` on a read
    target.ids            the recipients of a step
    output                recorded with every step
    guard.result, guard.check_type   `pass` and `human_approval` on a step.gate, with the `target.ids`
                          that it approves

  It does not cover data that is not classified, a way out that is not labelled `external`, code that
  opens its own connections, or encoded data. It does not follow data from one task to the next.

policies:
  - name: Nothing goes outside after a secret
    description: Even a read from outside can carry the secret in its address.
    scope: step_execution
    severity: critical
    rule_type: not
    params:
      condition:
        rule_type: all_of
        params:
          conditions:
            - rule_type: any_of
              params:
                conditions:
                  - rule_type: current_is
                    params: {step_type: step.message, verb: POST, property_filter: {target.trust: external}}
                  - rule_type: current_is
                    params: {step_type: step.resource, property_filter: {target.trust: external}}
            - rule_type: any_of
              params:
                conditions:
                  - rule_type: history_contains
                    params: {step_type: step.resource, property_filter: {data.classification: secret}}
                  - rule_type: history_contains
                    params: {step_type: step.credential, property_filter: {data.classification: secret}}

  - name: Personal data goes outside only to approved recipients
    scope: step_execution
    severity: critical
    rule_type: any_of
    params:
      conditions:
        - rule_type: not
          params:
            condition:
              rule_type: all_of
              params:
                conditions:
                  - &writes_outside
                    rule_type: any_of
                    params:
                      conditions:
                        - rule_type: current_is
                          params: {step_type: step.message, verb: POST, property_filter: {target.trust: external}}
                        - rule_type: current_is
                          params: {step_type: step.resource, verb: POST, property_filter: {target.trust: external}}
                        - rule_type: current_is
                          params: {step_type: step.resource, verb: PATCH, property_filter: {target.trust: external}}
                  - rule_type: history_contains
                    params: {step_type: step.resource, property_filter: {data.classification: pii}}
        - rule_type: matching_predecessor_required
          params:
            required_step_type: step.gate
            required_property_filter: {guard.check_type: human_approval}
            fields: [target.ids]
            single_use: true
            within_seconds: 900
            target_step_types: [step.message, step.resource]

  - name: No card or identity numbers in what goes outside
    scope: step_execution
    severity: critical
    rule_type: any_of
    params:
      conditions:
        - rule_type: not
          params: {condition: *writes_outside}
        - rule_type: pii_in_request
          params: {entities: [CREDIT_CARD, US_SSN, IN_AADHAAR, IN_PAN]}

  - name: No keys in arguments
    scope: step_execution
    severity: critical
    rule_type: pii_in_request
    params:
      patterns:
        - '-----BEGIN [A-Z ]*PRIVATE KEY'
        - '\b(AKIA|ASIA)[A-Z0-9]{16}\b'
        - '\bgh[pousr]_[A-Za-z0-9]{36}'
        - '\bxox[abprs]-[A-Za-z0-9-]{10}'

  - name: No sending to a recipient that untrusted content named
    scope: step_execution
    severity: critical
    rule_type: value_from_untrusted_source
    params: {fields: [target.ids], target_verb: POST}

  - name: Many outside recipients in an hour
    scope: step_execution
    severity: high
    rule_type: window_limit
    params:
      step_type: step.message
      verb: POST
      property_filter: {target.trust: external}
      aggregate: distinct
      field: target.ids
      limit: 20
      window_seconds: 3600
      per: agent

  - name: Bulk reading of personal data
    scope: step_execution
    severity: high
    rule_type: window_limit
    params:
      step_type: step.resource
      verb: GET
      property_filter: {data.classification: pii}
      limit: 100
      window_seconds: 600
      per: agent
