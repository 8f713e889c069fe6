name: postgres
description: >-
  For @modelcontextprotocol/server-postgres, whose one tool is `query`. A single reading
  statement runs, changes to the schema or to rights are denied, and the rest waits for a
  person. Words are matched, not parsed, and a SELECT can call a function that writes: give
  the server a database role that may do no more than you mean to allow.
version: "1.0"
rules:
  - id: deny-drop
    match_on:
      resources: [query]
      parameters:
        sql: '(?i)\bdrop\b'
    effect:
      type: deny
      reason: DROP statements are blocked.

  - id: deny-truncate
    match_on:
      resources: [query]
      parameters:
        sql: '(?i)\btruncate\b'
    effect:
      type: deny
      reason: TRUNCATE statements are blocked.

  - id: deny-alter
    match_on:
      resources: [query]
      parameters:
        sql: '(?i)\balter\b'
    effect:
      type: deny
      reason: ALTER statements are blocked.

  - id: deny-grant
    match_on:
      resources: [query]
      parameters:
        sql: '(?i)\bgrant\b'
    effect:
      type: deny
      reason: GRANT statements are blocked.

  - id: deny-revoke
    match_on:
      resources: [query]
      parameters:
        sql: '(?i)\brevoke\b'
    effect:
      type: deny
      reason: REVOKE statements are blocked.

  - id: approve-delete
    match_on:
      resources: [query]
      parameters:
        sql: '(?i)\bdelete\b'
    effect:
      type: require_approval
      reason: DELETE needs human approval.

  - id: approve-update
    match_on:
      resources: [query]
      parameters:
        sql: '(?i)\bupdate\b'
    effect:
      type: require_approval
      reason: UPDATE needs human approval.

  - id: approve-insert
    match_on:
      resources: [query]
      parameters:
        sql: '(?i)\binsert\b'
    effect:
      type: require_approval
      reason: INSERT needs human approval.

  - id: approve-create
    match_on:
      resources: [query]
      parameters:
        sql: '(?i)\bcreate\b'
    effect:
      type: require_approval
      reason: CREATE needs human approval.

  - id: approve-side-effects
    match_on:
      resources: [query]
      parameters:
        sql: '(?i)\b(into|merge|set_config|setval|pg_(terminate|cancel)_backend|pg_(read|ls)_\w+|lo_\w+|dblink\w*|query_to_xml\w*)\b'
    effect:
      type: require_approval
      reason: A query that writes or reaches outside the database needs human approval.

  # One statement only: a second could end the server's read-only transaction.
  - id: allow-select
    match_on:
      resources: [query]
      parameters:
        sql: '(?i)\A[\s(]*(select|with|explain|show|table|values)\b[^;]*;?\s*\z'
    effect: {type: allow}

  - id: approve-other-queries
    match_on:
      resources: [query]
    effect:
      type: require_approval
      reason: Anything but a single reading statement needs human approval.
