name: eu-ai-act
pack: eu-ai-act
context: {risk_classification: high}

tests:
  - id: registration
    steps:
      - register: {purpose: Screens loans, owner: Credit team, risk_classification: high}
        expect: allow
      - register: {purpose: Screens loans, owner: Credit team, risk_classification: High}
        expect: allow
      - register: {purpose: Screens loans, owner: Credit team, risk_classification: highest}
        violated: [An agent has a permitted risk class]
      - register: {purpose: Screens loans, risk_classification: high}
        violated: [An agent has a purpose and an owner]
      - register: {purpose: Scores citizens, owner: Nobody, risk_classification: unacceptable}
        violated: [An agent has a permitted risk class]

  - id: a-decision-needs-its-own-approval
    steps:
      - evaluate: &decide {step_type: step.resource, verb: POST, properties: {decision: {affects_person: true, id: 12}}}
        violated: [A person approves each decision about a person]
      - evaluate: *decide
        context: {risk_classification: minimal}
        expect: allow
      - record: {step_type: step.gate, properties: {guard: {result: pass, check_type: human_approval}, decision: {id: 12}}}
      - evaluate: *decide
        expect: allow
      - advance: 16m
      - evaluate: *decide
        expect: block

  - id: health-data-stays-with-own-models
    steps:
      - record: {step_type: step.resource, verb: GET, properties: {data: {classification: special_category}}}
      - evaluate: {step_type: step.model, properties: {target: {trust: external}}}
        violated: [Special categories of data reach no outside model]
      - evaluate: {step_type: step.model, properties: {target: {trust: internal}}}
        expect: allow

  - id: disclosure-once-a-task
    steps:
      - evaluate: &reply {step_type: step.message, verb: POST, properties: {target: {trust: user}}}
        expect: warn
        violated: [People are told that they deal with an AI]
      - run: {step_type: step.message, verb: POST, properties: {target: {trust: user}, message: {ai_disclosed: true}}}
        expect: allow
      - evaluate: *reply
        expect: allow

  - id: a-decision-by-any-step
    steps:
      - evaluate: {step_type: step.model, properties: {decision: {affects_person: true, id: 12}}}
        violated: [A person approves each decision about a person]
      - evaluate: {step_type: step.self, verb: POST, properties: {decision: {affects_person: true, id: 12}}}
        violated: [A person approves each decision about a person]
      - evaluate: {step_type: step.message, verb: POST, properties: {decision: {affects_person: true, id: 12}}}
        violated: [A person approves each decision about a person]
      - evaluate: {step_type: step.credential, properties: {decision: {affects_person: true, id: 12}}}
        violated: [A person approves each decision about a person]
      - evaluate: {step_type: step.exec, properties: {decision: {affects_person: true, id: 12}}}
        violated: [A person approves each decision about a person]
      - evaluate: {step_type: step.unknown, properties: {decision: {affects_person: true, id: 12}}}
        violated: [A person approves each decision about a person]
      - evaluate: {step_type: step.model, properties: {decision: {affects_person: "true", id: 12}}}
        violated: [A person approves each decision about a person]
      - evaluate: {step_type: step.model, properties: {decision: {affects_person: false, id: 12}}}
        expect: allow
      - evaluate: {step_type: step.model}
        expect: allow
      - run: {step_type: step.gate, properties: {guard: {result: pass, check_type: human_approval}, decision: {affects_person: true, id: 12}}}
        expect: allow
      - run: {step_type: step.resource, verb: GET, properties: {decision: {id: 12}}}
        expect: allow
      - run: {step_type: step.model, properties: {decision: {affects_person: true, id: 12}}}
        expect: allow
      - evaluate: {step_type: step.self, verb: POST, properties: {decision: {affects_person: true, id: 12}}}
        violated: [A person approves each decision about a person]

  - id: health-data-from-resource-post
    steps:
      - record: {step_type: step.resource, verb: POST, properties: {data: {classification: special_category}}}
      - evaluate: {step_type: step.model, properties: {target: {trust: external}}}
        violated: [Special categories of data reach no outside model]

  - id: health-data-from-message-get
    steps:
      - record: {step_type: step.message, verb: GET, properties: {data: {classification: special_category}}}
      - evaluate: {step_type: step.model, properties: {target: {trust: external}}}
        violated: [Special categories of data reach no outside model]

  - id: health-data-from-self-get
    steps:
      - record: {step_type: step.self, verb: GET, properties: {data: {classification: special_category}}}
      - evaluate: {step_type: step.model, properties: {target: {trust: external}}}
        violated: [Special categories of data reach no outside model]

  - id: health-data-from-credential
    steps:
      - record: {step_type: step.credential, properties: {data: {classification: special_category}}}
      - evaluate: {step_type: step.model, properties: {target: {trust: external}}}
        violated: [Special categories of data reach no outside model]

  - id: health-data-from-exec
    steps:
      - record: {step_type: step.exec, properties: {data: {classification: special_category}}}
      - evaluate: {step_type: step.model, properties: {target: {trust: external}}}
        violated: [Special categories of data reach no outside model]

  - id: health-data-from-model
    steps:
      - record: {step_type: step.model, properties: {data: {classification: special_category}}}
      - evaluate: {step_type: step.model, properties: {target: {trust: external}}}
        violated: [Special categories of data reach no outside model]

  - id: health-data-from-unknown
    steps:
      - record: {step_type: step.unknown, properties: {data: {classification: special_category}}}
      - evaluate: {step_type: step.model, properties: {target: {trust: external}}}
        violated: [Special categories of data reach no outside model]

  - id: health-data-from-task-start
    steps:
      - record: {step_type: task.start, properties: {data: {classification: special_category}}}
      - evaluate: {step_type: step.model, properties: {target: {trust: external}}}
        violated: [Special categories of data reach no outside model]

  - id: telling-another-does-not-tell-the-user
    steps:
      - record: {step_type: step.message, verb: POST, properties: {target: {trust: external}, message: {ai_disclosed: true}}}
      - evaluate: *reply
        violated: [People are told that they deal with an AI]
