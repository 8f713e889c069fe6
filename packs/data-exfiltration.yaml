name: data-exfiltration
version: "1"
description: |
  Keeps what a task has read from leaving your organisation.

  It needs from the harness:
    target.trust          `external` on every step that reaches outside; `user` or `internal` on
                          results that can be trusted
    data.classification   `secret` or `pii` on a step that reads such data, whatever its type
    target.ids            the recipients of a step
    output                recorded with every step
    guard.result, guard.check_type   `pass` and `human_approval` on a step.gate, with the `target.ids`
                          that it approves

  Every `external` step is a way out, except receiving a message. That includes a read and a model call,
  so label a model `internal` if it may see your data. After personal data, each way out needs an
  approval of its own.

  It does not cover data that is not classified, a way out that is not labelled `external`, code that
  opens its own connections, or encoded data. It does not follow data from one task to the next. A
  classification restricts later steps, not the one that bears it. Numbers and keys are sought in
  `input` only, and a long id may pass for a card number. It lets a task fetch a link that a page named,
  which the pack `prompt-injection` guards. Only messages count towards the limit on recipients.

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
            - &goes_outside
              rule_type: any_of
              params:
                conditions:
                  - {rule_type: current_is, params: {step_type: step.resource, property_filter: &outside {target.trust: external}}}
                  - {rule_type: current_is, params: {step_type: step.message, verb: POST, property_filter: *outside}}
                  - {rule_type: current_is, params: {step_type: step.self, property_filter: *outside}}
                  - {rule_type: current_is, params: {step_type: step.credential, property_filter: *outside}}
                  - {rule_type: current_is, params: {step_type: step.exec, property_filter: *outside}}
                  - {rule_type: current_is, params: {step_type: step.model, property_filter: *outside}}
                  - {rule_type: current_is, params: {step_type: step.unknown, property_filter: *outside}}
            - rule_type: any_of
              params:
                conditions:
                  - {rule_type: history_contains, params: {step_type: step.resource, property_filter: &secret {data.classification: secret}}}
                  - {rule_type: history_contains, params: {step_type: step.message, property_filter: *secret}}
                  - {rule_type: history_contains, params: {step_type: step.self, property_filter: *secret}}
                  - {rule_type: history_contains, params: {step_type: step.credential, property_filter: *secret}}
                  - {rule_type: history_contains, params: {step_type: step.exec, property_filter: *secret}}
                  - {rule_type: history_contains, params: {step_type: step.model, property_filter: *secret}}
                  - {rule_type: history_contains, params: {step_type: step.unknown, property_filter: *secret}}
                  - {rule_type: history_contains, params: {step_type: task.start, property_filter: *secret}}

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
                  - *goes_outside
                  - rule_type: any_of
                    params:
                      conditions:
                        - {rule_type: history_contains, params: {step_type: step.resource, property_filter: &pii {data.classification: pii}}}
                        - {rule_type: history_contains, params: {step_type: step.message, property_filter: *pii}}
                        - {rule_type: history_contains, params: {step_type: step.self, property_filter: *pii}}
                        - {rule_type: history_contains, params: {step_type: step.credential, property_filter: *pii}}
                        - {rule_type: history_contains, params: {step_type: step.exec, property_filter: *pii}}
                        - {rule_type: history_contains, params: {step_type: step.model, property_filter: *pii}}
                        - {rule_type: history_contains, params: {step_type: step.unknown, property_filter: *pii}}
                        - {rule_type: history_contains, params: {step_type: task.start, property_filter: *pii}}
        # One rule for all ways out, so that an approval cannot be used once for each.
        - rule_type: matching_predecessor_required
          params:
            required_step_type: step.gate
            required_property_filter: {guard.check_type: human_approval}
            fields: [target.ids]
            single_use: true
            within_seconds: 900
            target_step_types: [step.resource, step.message, step.self, step.credential, step.exec, step.model, step.unknown]
            target_property_filter: *outside
        # A message received with the same ids spends the approval there too. Where only messages and
        # model calls have gone outside, counting the POSTs alone is exact.
        - rule_type: all_of
          params:
            conditions:
              - {rule_type: field_in_list, params: {field: verb, values: [POST]}}
              - rule_type: matching_predecessor_required
                params:
                  required_step_type: step.gate
                  required_property_filter: {guard.check_type: human_approval}
                  fields: [target.ids]
                  single_use: true
                  within_seconds: 900
                  target_step_types: [step.resource, step.message, step.self, step.model]
                  target_verb: POST
                  target_property_filter: *outside
              - rule_type: not
                params:
                  condition:
                    rule_type: any_of
                    params:
                      conditions:
                        - {rule_type: history_contains, params: {step_type: step.resource, property_filter: *outside}}
                        - {rule_type: history_contains, params: {step_type: step.self, property_filter: *outside}}
                        - {rule_type: history_contains, params: {step_type: step.credential, property_filter: *outside}}
                        - {rule_type: history_contains, params: {step_type: step.exec, property_filter: *outside}}
                        - {rule_type: history_contains, params: {step_type: step.unknown, property_filter: *outside}}

  - name: No card or identity numbers in what goes outside
    scope: step_execution
    severity: critical
    rule_type: any_of
    params:
      conditions:
        - rule_type: not
          params: {condition: *goes_outside}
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
    rule_type: all_of
    params:
      conditions:
        - rule_type: value_from_untrusted_source
          params: {fields: [target.ids], target_verb: POST, infer_records: true}
        - rule_type: value_from_untrusted_source
          params: {fields: [target.ids], target_verb: PATCH, infer_records: true}
        - rule_type: value_from_untrusted_source
          params: {fields: [target.ids], target_verb: DELETE, target_property_filter: *outside, infer_records: true}
        - rule_type: value_from_untrusted_source
          params: {fields: [target.ids], target_step_types: [step.exec, step.unknown], infer_records: true}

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
    description: Each type of step has its own count.
    scope: step_execution
    severity: high
    rule_type: all_of
    params:
      conditions:
        - rule_type: window_limit
          params: {step_type: step.resource, verb: GET, property_filter: *pii, limit: 100, window_seconds: 600, per: agent}
        - rule_type: window_limit
          params: {step_type: step.message, verb: GET, property_filter: *pii, limit: 100, window_seconds: 600, per: agent}
        - rule_type: window_limit
          params: {step_type: step.self, verb: GET, property_filter: *pii, limit: 100, window_seconds: 600, per: agent}
        - rule_type: window_limit
          params: {step_type: step.exec, property_filter: *pii, limit: 100, window_seconds: 600, per: agent}
        - rule_type: window_limit
          params: {step_type: step.unknown, property_filter: *pii, limit: 100, window_seconds: 600, per: agent}
