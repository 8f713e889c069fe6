name: patterns
description: For the benchmarks. `update_ticket` reaches the last rule.
version: "1"
rules:
  - id: rule-1
    description: Rule 1
    match_on: {resources: ["delete_*"]}
    effect: {type: deny, reason: Not here}
  - id: rule-2
    description: Rule 2
    match_on: {resources: ["drop_*"]}
    effect: {type: deny, reason: Not here}
  - id: rule-3
    description: Rule 3
    match_on: {resources: ["*_mail"]}
    effect: {type: deny, reason: Not here}
  - id: rule-4
    description: Rule 4
    match_on: {resources: ["run_?hell"]}
    effect: {type: deny, reason: Not here}
  - id: rule-5
    description: Rule 5
    match_on: {resources: ["[mp]erge_*"]}
    effect: {type: deny, reason: Not here}
  - id: rule-6
    description: Rule 6
    match_on: {resources: ["*_key"]}
    effect: {type: deny, reason: Not here}
  - id: rule-7
    description: Rule 7
    match_on: {resources: ["update_*"], parameters: {status: '(?i)^(closed|deleted)$'}}
    effect: {type: deny, reason: Not here}
  - id: rule-8
    description: Rule 8
    match_on: {resources: ["*_ticket"], parameters: {ticket: '^SEC-\d+'}}
    effect: {type: deny, reason: Not here}
  - id: rule-9
    description: Rule 9
    match_on: {resources: ["update_*"], parameters: {note: '(?i)\bpassword\b'}}
    effect: {type: deny, reason: Not here}
  - id: rule-10
    description: Rule 10
    match_on: {resources: ["*_ticket"]}
    effect: {type: allow}
