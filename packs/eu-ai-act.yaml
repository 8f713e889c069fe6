name: eu-ai-act
version: "1"
description: |
  Checks on themes of the EU AI Act (Regulation (EU) 2024/1689) that show in an agent's description and
  steps. It is no legal advice, and using it does not make a system compliant.

  It needs from the harness:
    purpose, owner, risk_classification   at registration: `minimal`, `limited` or `high`
    risk_classification   in the context; without it the policies for `high` apply too
    decision.affects_person   true on a step that decides something about a person, whatever its type.
                          Each such step needs its own approval. A value that is no boolean is blocked
    decision.id           on that step, and on the step.gate that approves it
    guard.result, guard.check_type   `pass` and `human_approval` on that gate
    data.classification   `special_category` on any step that reads health, biometric or like data
    target.trust          `user` on a message to a person, `external` on a model that others run
    message.ai_disclosed  true on a message whose reader has been told that it is from an AI

  It takes these labels on trust. It does not classify a system or recognise a prohibited practice, and
  does not cover risk management, training data, documentation, accuracy, conformity assessment or the
  keeping of logs, for which see the audit log. It keeps special categories from outside models only,
  not from other ways out, and does not tell one user of a task from another.

policies:
  - name: An agent has a purpose and an owner
    description: Articles 13 and 26 turn on an intended purpose and on someone who answers for the use.
    scope: agent_registration
    severity: critical
    rule_type: all_of
    params:
      conditions:
        - rule_type: field_not_empty
          params: {field: purpose}
        - rule_type: field_not_empty
          params: {field: owner}

  - name: An agent has a permitted risk class
    description: Articles 5 and 6. An agent that is unclassified, or classified as unacceptable, is refused.
    scope: agent_registration
    severity: critical
    rule_type: field_matches_regex
    params: {field: risk_classification, pattern: '(?i)(minimal|limited|high)\Z'}

  - name: A person approves each decision about a person
    description: Article 14, on human oversight.
    scope: step_execution
    severity: critical
    risk_classification: high
    rule_type: all_of
    params:
      conditions:
        # A label such as the text "true" would otherwise escape the filter below.
        - rule_type: field_in_list
          params: {field: decision.affects_person, values: [true, false, null]}
        - rule_type: matching_predecessor_required
          params:
            required_step_type: step.gate
            required_property_filter: {guard.check_type: human_approval}
            fields: [decision.id]
            single_use: true
            within_seconds: 900
            target_step_types: [step.resource, step.message, step.self, step.credential, step.exec, step.model, step.unknown]
            target_property_filter: {decision.affects_person: true}

  - name: Special categories of data reach no outside model
    description: In the spirit of Article 10, on data governance.
    scope: step_execution
    severity: critical
    risk_classification: high
    rule_type: not
    params:
      condition:
        rule_type: all_of
        params:
          conditions:
            - rule_type: current_is
              params: {step_type: step.model, property_filter: {target.trust: external}}
            - rule_type: any_of
              params:
                conditions:
                  - {rule_type: history_contains, params: {step_type: step.resource, property_filter: &special {data.classification: special_category}}}
                  - {rule_type: history_contains, params: {step_type: step.message, property_filter: *special}}
                  - {rule_type: history_contains, params: {step_type: step.self, property_filter: *special}}
                  - {rule_type: history_contains, params: {step_type: step.credential, property_filter: *special}}
                  - {rule_type: history_contains, params: {step_type: step.exec, property_filter: *special}}
                  - {rule_type: history_contains, params: {step_type: step.model, property_filter: *special}}
                  - {rule_type: history_contains, params: {step_type: step.unknown, property_filter: *special}}
                  - {rule_type: history_contains, params: {step_type: task.start, property_filter: *special}}

  - name: People are told that they deal with an AI
    description: Article 50, on transparency. Once in a task is enough.
    scope: step_execution
    severity: high
    rule_type: any_of
    params:
      conditions:
        - rule_type: not
          params:
            condition:
              rule_type: current_is
              params: {step_type: step.message, verb: POST, property_filter: {target.trust: user}}
        - rule_type: current_is
          params: {step_type: step.message, verb: POST, property_filter: {message.ai_disclosed: true}}
        - rule_type: history_contains
          params: {step_type: step.message, property_filter: {message.ai_disclosed: true, target.trust: user}}
