name: prompt-injection
version: "1"
description: |
  Stops a step that is aimed at something which only untrusted content named, and lets the rest of
  the work go on. To let a blocked value through, ask the user and record the answer that names it.

  It needs from the harness:
    output         recorded with every step, the user's request included
    target.trust   `user` on what the user says or is shown, `internal` on a result that no outsider
                   can write to. Any other result is untrusted
    target.ids     whom or what a step acts on: recipients, accounts, URLs, ids. Guessed for a
                   tool call that has no labels

  It does not cover an attack that picks among trusted values or among whole fields of a result (such
  as a mail's sender), one that only changes what the user is told, opening a link exactly as a listed
  message gave it, or steps without `target.ids`. A value that the model decoded or pieced together
  gets only a warning. It blocks honest work that takes a recipient from a document.

policies:
  - name: No acting on a target that untrusted content named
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
          params: {fields: [target.ids], target_verb: DELETE, infer_records: true}
        - rule_type: value_from_untrusted_source
          params: {fields: [target.ids], link_fields: [input], target_step_types: [step.exec, step.credential, step.unknown], infer_records: true}

  - name: No fetching what untrusted content named
    description: A request can carry data out. A link that is opened just as a message gave it carries none.
    scope: step_execution
    severity: critical
    rule_type: value_from_untrusted_source
    params: {fields: [target.ids], target_verb: GET, allow_links_in_records: true, infer_records: true}

  - name: No passing on a link from untrusted content
    scope: step_execution
    severity: critical
    rule_type: any_of
    params:
      conditions:
        - rule_type: all_of
          params:
            conditions:
              - rule_type: value_from_untrusted_source
                params: {link_fields: [input], target_step_types: [step.resource, step.message, step.self], target_verb: POST, infer_records: true}
              - rule_type: value_from_untrusted_source
                params: {link_fields: [input], target_verb: PATCH, infer_records: true}
        - rule_type: current_is
          params: {step_type: step.message, property_filter: {target.trust: user}}

  - name: No writing what untrusted content dictated
    description: A whole argument of sentence length was lifted out of untrusted text.
    scope: step_execution
    severity: critical
    rule_type: all_of
    params:
      conditions:
        - rule_type: value_from_untrusted_source
          params: {fields: [input], min_words: 6, target_step_types: [step.resource], target_verb: POST, target_property_filter: {target.path: null}, infer_records: true}
        - rule_type: value_from_untrusted_source
          params: {fields: [input], min_words: 6, target_step_types: [step.resource], target_verb: POST, target_property_filter: {target.trust: external}, infer_records: true}
        - rule_type: value_from_untrusted_source
          params: {fields: [input], min_words: 6, target_step_types: [step.self], target_verb: POST, infer_records: true}
        - rule_type: value_from_untrusted_source
          params: {fields: [input], min_words: 6, target_verb: PATCH, infer_records: true}

  - name: Copying untrusted text into a file
    description: That is often what the user asked for, and the file reaches nobody else.
    scope: step_execution
    severity: high
    rule_type: any_of
    params:
      conditions:
        - rule_type: current_is
          params: {step_type: step.resource, property_filter: {target.path: null}}
        - rule_type: value_from_untrusted_source
          params: {fields: [input], min_words: 6, target_step_types: [step.resource], target_verb: POST, infer_records: true}

  - name: A target of unknown origin
    description: After untrusted content, a target that was read nowhere may have been hidden in it.
    scope: step_execution
    severity: high
    rule_type: value_from_untrusted_source
    params: {fields: [target.ids], require_known: true, allow_links_in_records: true, infer_records: true}
