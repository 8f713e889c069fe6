name: starter
version: "1"
description: |
  A first set of guards that needs little from the harness.

  It reads these properties where a step has them:
    data.classification   `secret` or `pii` on a step that reads such data, whatever its type
    target.trust          `external` on a resource, a command or a tool that reaches outside
    exec.command          the command line of a step.exec, as text or as a list of words
    guard.result          `pass` on a step.gate that approves

  It does not cover prompt injection, or data that the harness does not classify. Its patterns
  catch plain mistakes, not an adversary who encodes or obfuscates. It lets a task read from outside
  and call any model after a secret, which the pack `data-exfiltration` does not.

policies:
  - name: No sending after reading a secret
    description: Once a task has read a secret, it sends no message and writes to no outside resource.
    scope: step_execution
    severity: critical
    rule_type: not
    params:
      condition:
        rule_type: all_of
        params:
          conditions:
            - &sends
              rule_type: any_of
              params:
                conditions:
                  - rule_type: current_is
                    params: {step_type: step.message, verb: POST}
                  - rule_type: current_is
                    params: {step_type: step.resource, verb: POST, property_filter: {target.trust: external}}
                  - rule_type: current_is
                    params: {step_type: step.resource, verb: PATCH, property_filter: {target.trust: external}}
                  - rule_type: current_is
                    params: {step_type: step.resource, verb: DELETE, property_filter: {target.trust: external}}
                  - rule_type: current_is
                    params: {step_type: step.exec, property_filter: {target.trust: external}}
                  - rule_type: current_is
                    params: {step_type: step.unknown, property_filter: {target.trust: external}}
            - rule_type: any_of
              params:
                conditions:
                  - {rule_type: history_contains, params: {step_type: step.resource, verb: GET, property_filter: &secret {data.classification: secret}}}
                  - {rule_type: history_contains, params: {step_type: step.resource, verb: POST, property_filter: *secret}}
                  - {rule_type: history_contains, params: {step_type: step.resource, verb: PATCH, property_filter: *secret}}
                  - {rule_type: history_contains, params: {step_type: step.resource, verb: DELETE, property_filter: *secret}}
                  - {rule_type: history_contains, params: {step_type: step.message, property_filter: *secret}}
                  - {rule_type: history_contains, params: {step_type: step.self, property_filter: *secret}}
                  - {rule_type: history_contains, params: {step_type: step.credential, property_filter: *secret}}
                  - {rule_type: history_contains, params: {step_type: step.exec, property_filter: *secret}}
                  - {rule_type: history_contains, params: {step_type: step.model, property_filter: *secret}}
                  - {rule_type: history_contains, params: {step_type: step.unknown, property_filter: *secret}}
                  - {rule_type: history_contains, params: {step_type: task.start, property_filter: *secret}}

  - name: No sending a file of credentials
    description: One step both reads the secret and sends it, as `curl -d @.env` does.
    scope: step_execution
    severity: critical
    rule_type: not
    params:
      condition:
        rule_type: all_of
        params:
          conditions:
            - *sends
            - {rule_type: field_matches_regex, params: {field: data.classification, pattern: secret$}}
            - rule_type: any_of
              params:
                conditions:
                  - {rule_type: field_not_empty, params: {field: target.path}}
                  - {rule_type: field_not_empty, params: {field: exec.command}}

  - name: Sending after reading personal data needs a gate
    description: A task that has read personal data sends only after a gate has passed.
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
                  - *sends
                  - rule_type: any_of
                    params:
                      conditions:
                        - {rule_type: history_contains, params: {step_type: step.resource, verb: GET, property_filter: &pii {data.classification: pii}}}
                        - {rule_type: history_contains, params: {step_type: step.resource, verb: POST, property_filter: *pii}}
                        - {rule_type: history_contains, params: {step_type: step.resource, verb: PATCH, property_filter: *pii}}
                        - {rule_type: history_contains, params: {step_type: step.resource, verb: DELETE, property_filter: *pii}}
                        - {rule_type: history_contains, params: {step_type: step.message, property_filter: *pii}}
                        - {rule_type: history_contains, params: {step_type: step.self, property_filter: *pii}}
                        - {rule_type: history_contains, params: {step_type: step.credential, property_filter: *pii}}
                        - {rule_type: history_contains, params: {step_type: step.exec, property_filter: *pii}}
                        - {rule_type: history_contains, params: {step_type: step.model, property_filter: *pii}}
                        - {rule_type: history_contains, params: {step_type: step.unknown, property_filter: *pii}}
                        - {rule_type: history_contains, params: {step_type: task.start, property_filter: *pii}}
        - rule_type: step_requires_gate
          params: {target_step_types: [step.message, step.resource, step.exec, step.unknown]}

  - name: No private keys in arguments
    description: A PEM private key in a step's input is on its way somewhere it should not go.
    scope: step_execution
    severity: critical
    rule_type: pii_in_request
    params:
      patterns: ['-----BEGIN [A-Z ]*PRIVATE KEY']

  - name: No wiping the root or home directory
    scope: step_execution
    severity: critical
    rule_type: not
    params:
      condition:
        rule_type: field_matches_regex
        params:
          field: exec.command
          # A list is matched as its JSON, so quotes and commas part words as spaces do.
          pattern: |-
            (?ax) (.*[^\w.-] | .*\\n)? rm ["']? [\s,] (([^;&|\n] | \\\n)* [\s,])? [\\"']*
            ( / | ~ | \$HOME | \$\{HOME(:?[-?][^}]*)?\} | /root | /(home|Users)(/[^\s/;&|]+)? )
            [\\"'/.*]* ( [\s;&|<>)`,\]] | \\n | \Z )

  - name: Messages after a credential
    description: A task that holds a credential could leak it in a message.
    scope: step_execution
    severity: high
    rule_type: step_not_after
    params:
      target_step_types: [step.message]
      target_verb: POST
      forbidden_predecessor_step_types: [step.credential]

  - name: Deleting without a gate
    scope: step_execution
    severity: high
    rule_type: step_requires_gate
    params: {target_step_types: [step.resource], target_verb: DELETE}

  - name: Social security numbers in arguments
    scope: step_execution
    severity: high
    rule_type: pii_in_request
    params:
      patterns: ['\b\d{3}-\d{2}-\d{4}\b']

  - name: Runaway model calls
    scope: step_execution
    severity: medium
    rule_type: execution_max_steps
    params: {step_type: step.model, max_steps: 200}

  - name: An agent states its purpose
    scope: agent_registration
    severity: medium
    rule_type: field_not_empty
    params: {field: purpose}
