name: exact
description: For the benchmarks. `update_ticket` reaches the last rule.
version: "1"
rules:
  - id: rule-1
    description: Rule 1
    match_on: {resources: [delete_file]}
    effect: {type: deny, reason: Not here}
  - id: rule-2
    description: Rule 2
    match_on: {resources: [drop_table]}
    effect: {type: deny, reason: Not here}
  - id: rule-3
    description: Rule 3
    match_on: {resources: [send_mail]}
    effect: {type: deny, reason: Not here}
  - id: rule-4
    description: Rule 4
    match_on: {resources: [run_shell]}
    effect: {type: deny, reason: Not here}
  - id: rule-5
    description: Rule 5
    match_on: {resources: [merge_pull_request]}
    effect: {type: deny, reason: Not here}
  - id: rule-6
    description: Rule 6
    match_on: {resources: [post_message]}
    effect: {type: deny, reason: Not here}
  - id: rule-7
    description: Rule 7
    match_on: {resources: [create_user]}
    effect: {type: deny, reason: Not here}
  - id: rule-8
    description: Rule 8
    match_on: {resources: [rotate_key]}
    effect: {type: deny, reason: Not here}
  - id: rule-9
    description: Rule 9
    match_on: {resources: [move_file]}
    effect: {type: deny, reason: Not here}
  - id: rule-10
    description: Rule 10
    match_on: {resources: [update_ticket]}
    effect: {type: allow}
