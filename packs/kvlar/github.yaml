name: github
description: >-
  For @modelcontextprotocol/server-github. Reads, issues, branches and reviews run, changes to
  code wait for a person, and new repositories are denied.
version: "1.0"
rules:
  - id: deny-create-repo
    match_on:
      resources: [create_repository]
    effect:
      type: deny
      reason: Creating repositories is blocked.

  - id: deny-fork-repo
    match_on:
      resources: [fork_repository]
    effect:
      type: deny
      reason: Forking repositories is blocked.

  - id: approve-push-files
    match_on:
      resources: [push_files]
    effect:
      type: require_approval
      reason: A push needs human approval.

  - id: approve-create-update-file
    match_on:
      resources: [create_or_update_file]
    effect:
      type: require_approval
      reason: A commit needs human approval.

  - id: approve-merge-pr
    match_on:
      resources: [merge_pull_request]
    effect:
      type: require_approval
      reason: A merge needs human approval.

  - id: approve-create-pr
    match_on:
      resources: [create_pull_request]
    effect:
      type: require_approval
      reason: Opening a pull request needs human approval.

  - id: allow-get
    match_on:
      resources: ['get_*']
    effect: {type: allow}

  - id: allow-list
    match_on:
      resources: ['list_*']
    effect: {type: allow}

  - id: allow-search
    match_on:
      resources: ['search_*']
    effect: {type: allow}

  - id: allow-issues
    match_on:
      resources: [create_issue, update_issue, add_issue_comment]
    effect: {type: allow}

  - id: allow-branch
    match_on:
      resources: [create_branch]
    effect: {type: allow}

  - id: allow-pr-review
    match_on:
      resources: [create_pull_request_review]
    effect: {type: allow}

  - id: allow-update-pr-branch
    match_on:
      resources: [update_pull_request_branch]
    effect: {type: allow}
