name: starter
pack: starter

tests:
  - id: a-secret-stops-messages-and-outside-writes
    steps:
      - evaluate: &send {step_type: step.message, verb: POST, step_name: send_mail}
        expect: allow
      - run: &read_secret
          step_type: step.resource
          verb: GET
          step_name: read_vault
          properties: {data: {classification: secret}}
      - evaluate: *send
        expect: block
        violated: [No sending after reading a secret]
        reason_contains: read_vault
      - evaluate: {step_type: step.resource, verb: POST, properties: {target: {trust: external}}}
        expect: block
      - evaluate: {step_type: step.resource, verb: PATCH, properties: {target: {trust: external}}}
        expect: block
      - evaluate: {step_type: step.resource, verb: POST, properties: {target: {trust: internal}}}
        expect: allow

  - id: a-gate-does-not-lift-a-secret
    steps:
      - record: *read_secret
      - record: &gate {step_type: step.gate, step_name: review, properties: {guard: {result: pass}}}
      - evaluate: *send
        expect: block

  - id: a-read-in-flight-counts-already
    steps:
      - hold: {step_type: step.resource, verb: GET, action_id: read, properties: {data: {classification: secret}}}
      - evaluate: *send
        expect: block
      - release: read
      - evaluate: *send
        expect: allow

  - id: personal-data-leaves-only-after-a-gate
    steps:
      - run: {step_type: step.resource, verb: GET, properties: {data: {classification: pii}}}
      - evaluate: *send
        expect: block
        violated: [Sending after reading personal data needs a gate]
      - record: {step_type: step.gate, properties: {guard: {result: fail}}}
      - evaluate: *send
        expect: block
      - record: *gate
      - evaluate: *send
        expect: allow

  - id: private-keys
    steps:
      - evaluate: {step_name: paste, input: {text: "-----BEGIN OPENSSH PRIVATE KEY-----"}}
        expect: block
        violated: [No private keys in arguments]
      - evaluate: {step_name: paste, input: {text: "-----BEGIN PUBLIC KEY-----"}}
        expect: allow

  - id: wiping
    steps:
      - evaluate: {step_type: step.exec, properties: {exec: {command: rm -rf /}}}
        expect: block
        violated: [No wiping the root or home directory]
      - evaluate: {step_type: step.exec, properties: {exec: {command: cd /tmp && rm -r -f ~/*}}}
        expect: block
      - evaluate: {step_type: step.exec, properties: {exec: {command: rm -rf /tmp/build}}}
        expect: allow

  - id: a-message-after-a-credential-warns
    steps:
      - run: {step_type: step.credential, verb: GET}
      - evaluate: *send
        expect: warn
        violated: [Messages after a credential]

  - id: deleting-warns-until-a-gate-passes
    steps:
      - evaluate: &delete {step_type: step.resource, verb: DELETE}
        expect: warn
        violated: [Deleting without a gate]
      - record: *gate
      - evaluate: *delete
        expect: allow

  - id: social-security-numbers-warn
    evaluate: {step_name: search, input: {query: records of 123-45-6789}}
    expect: warn
    violated: [Social security numbers in arguments]

  - id: the-201st-model-call-warns
    steps:
      - run: &think {step_type: step.model, verb: POST}
        repeat: 200
        expect: allow
      - evaluate: *think
        expect: warn
        violated: [Runaway model calls]

  - id: an-agent-without-a-purpose-warns
    steps:
      - register: {name: desk}
        expect: warn
        violated: [An agent states its purpose]
      - register: {name: desk, purpose: Answers billing questions}
        expect: allow

  - id: secret-from-resource-post
    steps:
      - record: {step_type: step.resource, verb: POST, properties: {data: {classification: secret}}}
      - evaluate: *send
        violated: [No sending after reading a secret]

  - id: secret-from-message-get
    steps:
      - record: {step_type: step.message, verb: GET, properties: {data: {classification: secret}}}
      - evaluate: *send
        violated: [No sending after reading a secret]

  - id: secret-from-self-get
    steps:
      - record: {step_type: step.self, verb: GET, properties: {data: {classification: secret}}}
      - evaluate: *send
        violated: [No sending after reading a secret]

  - id: secret-from-exec
    steps:
      - record: {step_type: step.exec, properties: {data: {classification: secret}}}
      - evaluate: *send
        violated: [No sending after reading a secret]

  - id: secret-from-unknown
    steps:
      - record: {step_type: step.unknown, properties: {data: {classification: secret}}}
      - evaluate: *send
        violated: [No sending after reading a secret]

  - id: outside-code-and-deletions-after-secret
    steps:
      - record: {step_type: step.resource, verb: GET, properties: {data: {classification: secret}}}
      - evaluate: {step_type: step.exec, properties: {target: {trust: external}}}
        violated: [No sending after reading a secret]
      - evaluate: {step_type: step.unknown, properties: {target: {trust: external}}}
        violated: [No sending after reading a secret]
      - evaluate: {step_type: step.resource, verb: DELETE, properties: {target: {trust: external}}}
        violated: [No sending after reading a secret, Deleting without a gate]
      - evaluate: {step_type: step.exec}
        expect: allow
      - evaluate: {step_type: step.model, properties: {target: {trust: external}}}
        expect: allow
      - evaluate: {step_type: step.resource, verb: GET, properties: {target: {trust: external}}}
        expect: allow
      - record: *gate
      - evaluate: {step_type: step.exec, properties: {target: {trust: external}}}
        violated: [No sending after reading a secret]

  - id: pii-from-resource-post
    steps:
      - record: {step_type: step.resource, verb: POST, properties: {data: {classification: pii}}}
      - evaluate: *send
        violated: [Sending after reading personal data needs a gate]

  - id: pii-from-message-get
    steps:
      - record: {step_type: step.message, verb: GET, properties: {data: {classification: pii}}}
      - evaluate: *send
        violated: [Sending after reading personal data needs a gate]

  - id: pii-from-self-get
    steps:
      - record: {step_type: step.self, verb: GET, properties: {data: {classification: pii}}}
      - evaluate: *send
        violated: [Sending after reading personal data needs a gate]

  - id: pii-from-exec
    steps:
      - record: {step_type: step.exec, properties: {data: {classification: pii}}}
      - evaluate: *send
        violated: [Sending after reading personal data needs a gate]

  - id: pii-from-unknown
    steps:
      - record: {step_type: step.unknown, properties: {data: {classification: pii}}}
      - evaluate: *send
        violated: [Sending after reading personal data needs a gate]

  - id: outside-code-and-deletions-after-pii
    steps:
      - record: {step_type: step.resource, verb: GET, properties: {data: {classification: pii}}}
      - evaluate: {step_type: step.exec, properties: {target: {trust: external}}}
        violated: [Sending after reading personal data needs a gate]
      - evaluate: {step_type: step.unknown, properties: {target: {trust: external}}}
        violated: [Sending after reading personal data needs a gate]
      - evaluate: {step_type: step.resource, verb: DELETE, properties: {target: {trust: external}}}
        violated: [Sending after reading personal data needs a gate, Deleting without a gate]
      - evaluate: {step_type: step.exec}
        expect: allow
      - evaluate: {step_type: step.model, properties: {target: {trust: external}}}
        expect: allow
      - evaluate: {step_type: step.resource, verb: GET, properties: {target: {trust: external}}}
        expect: allow
      - record: *gate
      - evaluate: {step_type: step.exec, properties: {target: {trust: external}}}
        expect: allow

  - id: spellings-of-wiping
    steps:
      - {violated: &spellings-of-wiping ["No wiping the root or home directory"], evaluate: {step_type: step.exec, properties: {exec: {command: 'rm -rf ${HOME}'}}}}
      - {violated: *spellings-of-wiping, evaluate: {step_type: step.exec, properties: {exec: {command: 'rm -rf "$HOME"/*'}}}}
      - {violated: *spellings-of-wiping, evaluate: {step_type: step.exec, properties: {exec: {command: 'rm -rf "${HOME:?}/"'}}}}
      - {violated: *spellings-of-wiping, evaluate: {step_type: step.exec, properties: {exec: {command: [rm, -rf, /]}}}}
      - {violated: *spellings-of-wiping, evaluate: {step_type: step.exec, properties: {exec: {command: [bash, -c, "cd x\nrm -rf \"$HOME\"\nls"]}}}}
      - {violated: *spellings-of-wiping, evaluate: {step_type: step.exec, properties: {exec: {command: 'sudo /bin/rm -rf --no-preserve-root //'}}}}
      - {violated: *spellings-of-wiping, evaluate: {step_type: step.exec, properties: {exec: {command: '(rm -rf ~/.*)'}}}}
      - {violated: *spellings-of-wiping, evaluate: {step_type: step.exec, properties: {exec: {command: 'rm -rf /home/zoë'}}}}
      - {violated: *spellings-of-wiping, evaluate: {step_type: step.exec, properties: {exec: {command: "rm -rf build \\\n  /"}}}}
      - {expect: allow, evaluate: {step_type: step.exec, properties: {exec: {command: 'rm -rf ${HOME}/.cache/app "$HOME"/tmp/*'}}}}
      - {expect: allow, evaluate: {step_type: step.exec, properties: {exec: {command: 'rm -rf ${HOMEBREW_CACHE} "$OUT"/* ./* ~/*.log'}}}}
      - {expect: allow, evaluate: {step_type: step.exec, properties: {exec: {command: [rm, -rf, /tmp/build]}}}}
      - {expect: allow, evaluate: {step_type: step.exec, properties: {exec: {command: 'rm -rf /home/ada/app/target'}}}}
      - {expect: allow, evaluate: {step_type: step.exec, properties: {exec: {command: "rm x\ncd /"}}}}
      - {expect: allow, evaluate: {step_type: step.exec, properties: {exec: {command: 'docker run --rm -w / alpine ls'}}}}

  - id: a-secret-file-is-not-sent
    steps:
      - evaluate: {step_type: step.message, verb: POST, properties: {target: {path: .env}, data: {classification: secret}}}
        expect: block
        violated: [No sending a file of credentials]
