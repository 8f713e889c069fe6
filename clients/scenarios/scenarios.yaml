# Every client must pass each of these. run.py describes the operations.
#
# A scenario begins connected to the server `main`, in the task `a`. `expect` lists members that the
# outcome must have, and is `{outcome: ok}` by default. Whatever it says, a tool must not have run if
# the outcome is `blocked` or `undecided`, and must have otherwise.

an allowed step runs and is recorded:
  - op: guard
    name: search
    input: {q: "naïve \"☃\" \\ 12345678901234567890"}
    returns: {hits: [1, 2.5, null]}
    expect: {outcome: ok, result: {hits: [1, 2.5, null]}, ran: {warnings: [], decided: true}}
  - op: history
    expect:
      - {step_type: STEP_TYPE_TASK_START}
      - {step_name: search, input: {q: "naïve \"☃\" \\ 12345678901234567890"}, output: {hits: [1, 2.5, null]}, meta: null}

a result that is no object is wrapped:
  - {op: guard, name: search, returns: [a, b], expect: {outcome: ok, result: [a, b]}}
  - {op: guard, name: search, returns: null, expect: {outcome: ok, result: null}}
  - {op: history, expect: [{}, {output: {result: [a, b]}}, {output: {result: null}}]}

64-bit integers survive:
  - op: guard
    name: list_rows
    input: {limit: 50, after: 9223372036854775807}
    returns: &long {low: -9223372036854775807, high: 18446744073709551615}
    expect: {outcome: ok, ran: {input: {limit: 10, after: 9223372036854775807}}}
  - {op: guard, name: get_account, returns: *long, expect: {outcome: ok, result: *long}}
  - {op: history, expect: [{}, {input: {after: 9223372036854775807}, output: *long}, {}]}

a longer integer is not rounded by a change to something else:
  - op: guard
    name: list_rows
    input: {limit: 50, after: &longer [{wei: 1000000000000000000000000000001}]}
    expect: {outcome: ok, ran: {input: {limit: 10, after: *longer}}}
  - op: guard
    name: get_account
    returns: {password: hunter2, owns: *longer}
    expect: {outcome: ok, result: {password: "[REDACTED]", owns: *longer}}

bytes are judged and recorded as text:
  - {op: guard, name: search, input: {q: $bytes}, returns: {a: $bytes, b: $binary}, expect: {outcome: ok}}
  - {op: history, expect: [{}, {input: {q: naïve}, output: {a: naïve, b: "\uFFFD"}, meta: null}]}

an input that policies would misread is refused:
  - {op: guard, name: search, input: {amount: $nan}, expect: &invalid {outcome: undecided, code: 3}}
  - {op: guard, name: search, input: {body: $binary}, expect: *invalid}
  - {op: guard, name: search, input: {body: $opaque}, expect: *invalid}

a result that is not a number is recorded as text:
  - {op: guard, name: get_account, returns: {mean: $nan}, expect: {outcome: ok, result: {mean: NaN}}}

a result that policies cannot see into counts as cut:
  - {op: guard, name: get_note, returns: {note: $opaque, token: t}, expect: {result: {token: "[REDACTED]"}}}
  - {op: guard, name: get_note, returns: {note: {}, token: t}, expect: {result: {token: t}}}

a warning lets the step run:
  - {op: guard, name: old_search, expect: {outcome: ok, ran: {warnings: [old-search]}}}

an earlier step blocks a later one:
  - {op: guard, name: send_email, expect: {outcome: ok}}
  - {op: guard, name: fetch, type: step.resource, verb: GET, properties: {data: {classification: secret}}}
  - op: guard
    name: send_email
    expect: &tainted
      outcome: blocked
      reasons: [{policy: No mail after a secret, severity: critical}]
  - {op: guard, name: send_email, expect: {outcome: blocked, reasons: [{details: {step: 3, step_name: fetch}}]}}
  - {op: history, expect: [{}, {step_name: send_email}, {step_name: fetch}]}

parallel calls share a budget:
  - {op: parallel, times: 6, name: run_code, expect: [blocked, blocked, blocked, blocked, blocked, ok]}

the context reaches policies:
  - {op: guard, name: deploy, expect: {outcome: blocked, reasons: [{policy: reviewed-deploys}]}}
  - {op: start, task: b, metadata: {reviewed: true}}
  - {op: guard, task: b, name: deploy}

a subtask inherits if it says so:
  - {op: guard, name: read_file}
  - {op: start, task: heir, parent: a, inherit: true}
  - {op: guard, task: heir, name: send_email, expect: *tainted}
  - {op: start, task: fresh, parent: a}
  - {op: guard, task: fresh, name: send_email}
  - {op: start, task: orphan, inherit: true, expect: *invalid}

a task ends itself, and takes no step after that:
  - {op: crash, task: b, expect: {outcome: failed, message: !contains crashed}}
  - {op: history, task: b, expect: []}
  - {op: guard, name: read_file}
  - {op: end}
  - {op: history, expect: []}
  - {op: guard, name: send_email, expect: {outcome: undecided, code: 9}}

a task that is ended while a step runs waits for that step:
  - {op: start, task: heir, parent: a, inherit: true}
  - op: guard
    name: read_file
    meanwhile:
      - {op: end}
      - {op: guard, name: search, expect: {outcome: undecided, code: 9}}
      - {op: guard, task: heir, name: send_email, expect: *tainted}
  - {op: history, expect: []}
  - {op: guard, task: heir, name: send_email, expect: *tainted}

an approval is waited for:
  - {op: guard, name: refund, input: {n: 1}, approvalWait: 60, approve: true, returns: done, expect: {result: done}}
  - op: guard
    name: refund
    input: {n: 2}
    approvalWait: 60
    approve: false
    expect: {outcome: blocked, approval: APPROVAL_STATE_DENIED}
  - {op: history, expect: [{}, {input: {n: 1}}]}

an approval that does not come is a block, also when failing open:
  - {op: connect, failOpen: true}
  - {op: start}
  - {op: guard, name: refund, expect: &pending {outcome: blocked, approval: APPROVAL_STATE_PENDING}}
  - {op: guard, name: refund, approvalWait: 0.1, expect: *pending}

changed arguments are used and recorded:
  - {op: guard, name: list_rows, input: {table: t, limit: 99}, expect: {ran: {input: {table: t, limit: 10}}}}
  - {op: history, expect: [{}, {input: {limit: 10}}]}

a redirect never runs the original tool:
  - {op: guard, name: delete_file, expect: {outcome: blocked, reasons: [{policy: trash-instead}]}}
  - op: guard
    name: delete_file
    input: {path: x}
    redirects: [trash_file]
    expect: {outcome: ok, ran: {function: trash_file, name: trash_file, input: {path: x}}}
  - {op: history, expect: [{}, {step_name: trash_file}]}

a redacted result takes the place of the raw one:
  - op: guard
    name: get_account
    returns: {user: ann, password: hunter2}
    expect: {result: {user: ann, password: "[REDACTED]"}}
  - {op: guard, name: get_account, returns: [{password: hunter2}], expect: {result: [{password: "[REDACTED]"}]}}

a tool that fails is recorded, and counts:
  - {op: guard, name: read_file, fails: disk on fire, expect: {outcome: failed, message: !contains disk on fire}}
  - {op: history, expect: [{}, {output: {error: {message: disk on fire}}}]}
  - {op: guard, name: send_email, expect: *tainted}

an oversize or too deep output is recorded cut:
  - {op: guard, name: search, returns: &huge {text: !long 2500000, n: 1}, expect: {result: *huge}}
  - {op: guard, name: search, returns: &deep {tree: !deep 150}, expect: {result: *deep}}
  - op: history
    expect:
      - {}
      - {output: {text: !contains ééé, n: 1}, meta: &cut {output_truncated: true}}
      - {output: {tree: [[{}]]}, meta: *cut}

an output is cut further for a service with lower limits:
  - {op: connect, server: small}
  - {op: start}
  - {op: guard, name: search, returns: {text: !long 50000, tree: !deep 20}}
  - {op: history, expect: [{}, {output: {text: !contains ééé}, meta: *cut}]}

an output with no JSON form is recorded and withheld:
  - {op: guard, name: search, cyclic: true, expect: {outcome: withheld}}
  - {op: history, expect: [{}, {step_name: search, meta: *cut}]}

the final response is checked:
  - {op: respond, text: We guarantee it., expect: {outcome: blocked, reasons: [{policy: no-guarantees}]}}
  - {op: respond, text: We will try., expect: {outcome: ok, result: []}}
  - {op: history, expect: [{}, {event: EVENT_FINAL_RESPONSE, input: {response: We will try.}}]}

a pipeline answers in order, past a bad message:
  - op: pipeline
    calls:
      - {op: evaluate, name: send_email}
      - {op: record, name: read_file}
      - {op: record, name: ""}
      - {op: evaluate, name: send_email}
    expect: {result: [evaluate ACTION_ALLOW, record ok, record error, evaluate ACTION_BLOCK]}

bad input and limits never fail open:
  - {op: connect, server: small, failOpen: true}
  - {op: start}
  - {op: guard, name: "", expect: {outcome: undecided, code: 3, message: !contains step_name}}
  - {op: guard, name: fetch, type: step.resource, expect: *invalid}
  - {op: guard, name: search, input: {text: !long 50000}, expect: &limit {outcome: undecided, code: 8}}
  - {op: guard, name: search, input: {tree: !deep 20}, expect: *limit}
  - {op: guard, name: search, input: {text: !long 9000000}, expect: *limit}

refused credentials never fail open:
  - {op: connect, token: wrong, failOpen: true}
  - {op: start, expect: {outcome: undecided, code: 16}}
  - {op: connect, server: tls, caCert: other.pem, failOpen: true}
  - {op: start, expect: &unavailable {outcome: undecided, code: 14}}
  - {op: connect, server: tls, host: "https://127.0.0.1", caCert: ca.pem, failOpen: true}
  - {op: start, expect: *unavailable}
  - {op: connect, server: main, host: "https://localhost", failOpen: true}
  - {op: start, expect: *unavailable}
  - {op: connect, server: tls, token: "", caCert: ca.pem, clientCert: other.pem, clientKey: other.key, failOpen: true}
  - {op: start, expect: {outcome: undecided}}

TLS, with a token or a certificate:
  - {op: connect, server: tls, caCert: ca.pem}
  - {op: start}
  - {op: connect, server: tls, token: "", caCert: ca.pem, clientCert: desk.pem, clientKey: desk.key}
  - {op: start, task: b}
  - {op: guard, task: b, name: search}

a token is not sent in clear beyond loopback:
  - {op: connect, server: main, host: 0.0.0.0, expect: {outcome: failed, message: !contains in clear}}

the trace context is passed on:
  - {op: connect, server: relay, traceparent: &trace 00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01}
  - {op: start}
  - {op: guard, name: search}
  - {op: relayed, expect: [[Record, *trace], [Evaluate, *trace], [Record, *trace]]}

an action that is unknown or unspecified is a block:
  - {op: connect, server: relay, failOpen: true}
  - {op: start}
  - {op: faults, Evaluate: [{action: 7}, {action: 0}]}
  - {op: guard, name: search, expect: {outcome: blocked}}
  - {op: guard, name: search, expect: {outcome: blocked}}

a lost reply to Evaluate leaves nothing held:
  - {op: connect, server: relay}
  - {op: start}
  - {op: faults, Evaluate: [lose]}
  - {op: guard, name: run_code, expect: *unavailable}
  - {op: guard, name: run_code}

a lost reply to Record is retried, and counts once:
  - {op: connect, server: relay}
  - {op: start}
  - {op: faults, Record: [lose, lose]}
  - {op: guard, name: get_account, returns: {password: hunter2}, expect: {result: {password: "[REDACTED]"}}}
  - {op: history, expect: [{}, {step_name: get_account}]}

a subtask whose start was lost still inherits:
  - {op: connect, server: relay, failOpen: true}
  - {op: start}
  - {op: guard, name: read_file}
  - {op: faults, Record: [drop]}
  - {op: start, task: heir, parent: a, inherit: true}
  - {op: guard, task: heir, name: send_email, expect: *tainted}

a step that could not be recorded is recorded before the next is judged:
  - {op: connect, server: relay}
  - {op: start}
  - {op: faults, Record: [drop, drop, drop, drop, drop]}
  - {op: guard, name: search, returns: {from: mallory}, expect: {outcome: withheld}}
  - {op: guard, name: other, expect: *unavailable}
  - {op: guard, name: other}
  - {op: history, expect: [{}, {output: {from: mallory}}, {step_name: other}]}

steps that ran undecided count once the service is back:
  - {op: connect, server: relay, failOpen: true}
  - {op: start}
  - {op: faults, Evaluate: [drop], Record: [drop, drop, drop]}
  - {op: guard, name: read_file, expect: &undecided {outcome: ok, ran: {decided: false}}}
  - {op: guard, name: search, expect: *undecided}
  - {op: guard, name: send_email, expect: *tainted}
  - {op: history, expect: [{}, {step_name: read_file}, {step_name: search}]}

a subtask inherits steps that ran undecided, also from a parent that has ended:
  - {op: connect, server: relay, failOpen: true}
  - {op: start}
  - {op: start, task: heir, parent: a, inherit: true}
  - {op: faults, Evaluate: [drop], Record: [drop, drop]}
  - {op: guard, name: read_file, expect: *undecided}
  - {op: end}
  - {op: guard, task: heir, name: send_email, expect: *tainted}

a client that is closed does not fail open:
  - {op: connect, failOpen: true}
  - {op: start}
  - {op: connect}
  - {op: guard, name: search, expect: {outcome: undecided, code: 1}}

a service that does not answer meets the deadline:
  - {op: connect, server: relay, timeout: 1.5}
  - {op: start}
  - {op: faults, Evaluate: [hang]}
  - {op: guard, name: search, expect: {outcome: undecided}}

the service goes away:
  - {op: connect, server: mortal}
  - {op: start}
  - {op: guard, name: search, kill: true, returns: raw, expect: {outcome: withheld}}
  - {op: guard, name: search, expect: *unavailable}
  - {op: respond, text: Done., expect: *unavailable}
  - {op: end}

the service goes away from a client that fails open, until too much is left to record:
  - {op: connect, server: mortal, failOpen: true}
  - {op: start}
  - {op: guard, name: search, kill: true, returns: raw, expect: {outcome: withheld}}
  - {op: guard, name: search, returns: raw, expect: {outcome: ok, result: raw, ran: {decided: false}}}
  - {op: start, task: b}
  - {op: guard, task: b, name: search, properties: {text: !long 8000001}, expect: *undecided}
  - {op: guard, task: b, name: search, expect: *unavailable}

# Kyvvu's current dialect

a current task is opened, closed and forgotten:
  - &relay {op: connect, server: relay}
  - &current {op: start, dialect: current}
  - {op: guard, name: search, returns: {status: ok}}
  - {op: respond, text: We will try.}
  - {op: faults, EndTask: [drop, drop]}
  - {op: end}
  - op: history
    expect:
      - {step_type: STEP_TYPE_TASK_START, dialect: DIALECT_CURRENT}
      - {step_name: search, dialect: DIALECT_CURRENT, output: {status: ok}, meta: null}
      - {event: EVENT_FINAL_RESPONSE, dialect: DIALECT_CURRENT}
      - {step_type: STEP_TYPE_TASK_END, dialect: DIALECT_CURRENT}
  - {op: crash, task: b, dialect: current, expect: {outcome: failed}}
  - {op: history, task: b, expect: [{}, {step_type: !crashed ""}]}

a current task's id is taken until it ends, even if its last step is lost:
  - *relay
  - {op: faults, Record: [lose]}
  - *current
  - {op: crash, dialect: current, expect: {outcome: undecided, code: 9}}
  - {op: history, expect: [{step_type: STEP_TYPE_TASK_START}]}
  - {op: start, task: b, dialect: current}
  - {op: faults, Record: [drop]}
  - {op: end, task: b}
  - {op: start, task: b, dialect: current}

a current task that is ended while a step runs does not abandon it:
  - *relay
  - *current
  - {op: start, task: heir, parent: a, inherit: true}
  - {op: faults, EndTask: [drop]}
  - {op: guard, name: read_file, returns: text, meanwhile: [{op: end}]}
  - {op: history, expect: [{}, {output: {result: text}}, {step_type: STEP_TYPE_TASK_END}]}
  - {op: guard, task: heir, name: send_email, expect: *tainted}

a subtask has its parent's dialect unless it names one:
  - &main {op: connect}
  - *current
  - {op: start, task: same, parent: a}
  - {op: history, task: same, expect: [{dialect: DIALECT_CURRENT}]}
  - {op: start, task: other, parent: a, dialect: earlier}
  - {op: history, task: other, expect: [{dialect: null}]}

without the option, nothing is marked as an attempt:
  - {op: guard, name: release, expect: {outcome: blocked, recordedStep: 0}}
  - {op: guard, name: search, fails: down, expect: &failed {outcome: failed}}
  - {op: guard, name: review, type: step.gate, returns: {status: failed}}
  - op: history
    expect: [{dialect: null}, {output: {status: null}}, {output: {decision: null}, properties: null, meta: null}]

a blocked current step is recorded as an attempt, and names its policy's source:
  - *main
  - *current
  - op: guard
    name: release
    expect:
      outcome: blocked
      recordedStep: 2
      reasons: [{policy: A person clears a release, provenance: {ruleType: any_of, manifestName: Releases}}]
  - {op: guard, name: deploy, expect: {recordedStep: 3, reasons: [{policy: reviewed-deploys, provenance: null}]}}
  - {op: history, expect: [{}, {step_name: release, output: {status: blocked}}, {step_name: deploy}]}

a current step has the verbs of its dialect:
  - *main
  - *current
  - {op: guard, name: think, type: step.model, verb: POST, expect: *invalid}
  - {op: guard, name: sign, type: step.credential, expect: *invalid}
  - &think {op: guard, name: think, type: step.model}
  - &sign {op: guard, name: sign, type: step.credential, verb: POST}

a current step that fails counts against the agent, and never for it:
  - *main
  - *current
  - {<<: *think, meta: {pathwarden.done: true}, fails: down, expect: *failed}
  - {op: history, expect: [{}, {output: {status: failed, error: {message: down}}}]}
  - &unsigned {<<: *sign, expect: {outcome: blocked, reasons: [{policy: Think before signing}]}}
  - {op: guard, name: read_file, fails: down, expect: *failed}
  - {op: guard, name: send_email, expect: *tainted}

a status in a tool's own result makes no attempt:
  - *main
  - *current
  - {<<: *think, meta: {own: 1}, returns: {status: failed}, expect: {result: {status: failed}}}
  - *sign
  - {op: guard, name: search, returns: {status: blocked}}
  - {op: guard, name: search, returns: {status: abandoned}}
  - {op: guard, name: search, returns: {status: [failed]}}
  - op: history
    expect:
      - {}
      - {output: {status: failed}, meta: {pathwarden.done: true, own: 1}}
      - {}
      - {output: {status: blocked}, meta: &done {pathwarden.done: true}}
      - {output: {status: abandoned}, meta: *done}
      - {meta: null}

a failure and a gate's decision survive any cut:
  - {op: connect, server: small}
  - *current
  # These properties leave room for little more than the status.
  - {<<: *think, properties: {text: !long 9900}, fails: !long 50000, expect: *failed}
  - *unsigned
  - {op: guard, name: review, type: step.gate, properties: {kind: human}, returns: {a: !long 50000, decision: pass}}
  - &release {op: guard, name: release}
  - {op: history, expect: [{}, {output: {status: failed}, meta: *cut}, {}, {output: {decision: pass}, meta: *cut}, {}]}

a gate in either shape opens the policies of both dialects:
  - *main
  - *current
  - &human {op: guard, name: review, type: step.gate, properties: {kind: human}, returns: {decision: pass}}
  - *release
  - &edit {op: guard, name: edit, type: step.resource, verb: PATCH}
  - {op: start, task: b, dialect: current}
  - {<<: *human, task: b, properties: &passed {guard: {check_type: human_approval, result: pass}}, returns: null}
  - {<<: *release, task: b}
  - {<<: *edit, task: b}

a gate that denies, fails, says nothing or is no person's opens neither:
  - *main
  - *current
  - {<<: *human, returns: {decision: deny}}
  - {<<: *human, returns: {}}
  - {<<: *human, properties: *passed, returns: {decision: deny}}
  - {<<: *human, properties: *passed, fails: nobody there, expect: *failed}
  - {<<: *human, properties: *passed, cyclic: true, expect: {outcome: withheld}}
  - {<<: *human, properties: {guard: {check_type: human_approval, result: unsure}}}
  - {<<: *human, properties: {guard: {check_type: scan}}}
  - {<<: *human, properties: {kind: guardrail}}
  - op: history
    expect:
      - {}
      - &denied {output: {decision: deny}, properties: {kind: human, guard: {check_type: human_approval, result: fail}}}
      - *denied
      - *denied
      - *denied
      - *denied
      - {output: {decision: deny}, properties: {guard: {result: unsure}}}
      - {output: {decision: pass}, properties: {kind: guardrail, guard: {check_type: scan, result: pass}}}
      - {output: {decision: pass}, properties: {guard: {check_type: guardrail, result: pass}}}
  - {<<: *release, expect: {outcome: blocked, reasons: [{policy: A person clears a release}]}}
  - {<<: *edit, expect: {outcome: blocked, reasons: [{policy: A person clears an edit}]}}

a current step waits for its approval without becoming an attempt:
  - *main
  - *current
  - {op: guard, name: refund, input: {n: 1}, approvalWait: 60, approve: true, returns: done, expect: {result: done}}
  - {op: guard, name: refund, input: {n: 2}, expect: {approval: APPROVAL_STATE_PENDING, recordedStep: 0}}
  - {op: history, expect: [{}, {input: {n: 1}, output: {result: done}}]}

a current step is changed, redirected and redacted like any other:
  - *main
  - *current
  - {op: guard, name: list_rows, input: {limit: 99}, expect: {ran: {input: {limit: 10}}}}
  - {op: guard, name: delete_file, redirects: [trash_file], expect: {outcome: ok, ran: {function: trash_file}}}
  - op: guard
    name: get_account
    returns: {status: blocked, password: hunter2}
    expect: {result: {status: blocked, password: "[REDACTED]"}}

a current step can be asked again after a lost reply:
  - *relay
  - *current
  - {op: faults, Evaluate: [lose, lose], Record: [lose]}
  - {op: guard, name: run_code, expect: *unavailable}
  - {<<: *release, expect: *unavailable}
  - *human
  - *release
  - {op: guard, name: run_code}
  - {op: history, expect: [{}, {output: {status: blocked}}, {step_name: review}, {step_name: release}, {}]}

a current step that ran undecided is recorded, though the lost reply was a block:
  - &open {op: connect, server: relay, failOpen: true}
  - *current
  - {op: faults, Evaluate: [lose]}
  - {<<: *release, returns: out, expect: *undecided}
  - {op: guard, name: search, expect: {outcome: ok, ran: {decided: true}}}
  - {op: history, expect: [{}, {output: {status: blocked}}, {step_name: release, output: {result: out}}, {}]}

a current step that ran undecided counts once, though the lost reply held it:
  - *open
  - *current
  - {op: faults, Evaluate: [lose], Release: [drop]}
  - {op: guard, name: lookup, expect: *undecided}
  - {op: guard, name: lookup, expect: {outcome: ok, ran: {decided: true}}}
  - {op: guard, name: lookup, expect: {recordedStep: 4, reasons: [{policy: Two lookups}]}}

a current task that starts during an outage is opened before its steps are recorded:
  - *open
  - {op: faults, Record: [drop, drop, drop]}
  - *current
  - {<<: *think, fails: down, expect: {outcome: failed, ran: {decided: false}}}
  - *unsigned
  - {op: history, expect: [{step_type: STEP_TYPE_TASK_START}, {output: {status: failed}}, {}]}
