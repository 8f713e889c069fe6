name: eu-ai-act
pack: eu-ai-act
context: {risk_classification: high}

tests:
  - id: registration
    steps:
      - register: {purpose: Screens loans, owner: Credit team, risk_classification: high}
        expect: allow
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
