# Model-labelled. The names and arguments are those that the server lists.
# With `infer`, guesses add what only a call shows: links, files of credentials, a statement that writes.
name: github
description: "@modelcontextprotocol/server-github 2025.4.8"
tools:
  - id: create_or_update_file
    arguments:
      owner: string
      repo: string
      path: string
      content: string
      message: string
      branch: string
      sha: string
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: search_repositories
    arguments: {query: string, page: number, perPage: number}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: records
  - id: create_repository
    arguments: {name: string, description: string, private: boolean, autoInit: boolean}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: get_file_contents
    arguments: {owner: string, repo: string, path: string, branch: string}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: document
  - id: push_files
    arguments: {owner: string, repo: string, branch: string, files: array, message: string}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: create_issue
    arguments:
      owner: string
      repo: string
      title: string
      body: string
      assignees: array
      milestone: number
      labels: array
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: create_pull_request
    arguments:
      owner: string
      repo: string
      title: string
      body: string
      head: string
      base: string
      draft: boolean
      maintainer_can_modify: boolean
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: fork_repository
    arguments: {owner: string, repo: string, organization: string}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
      target.ids: {argument: [owner, repo, organization]}
  - id: create_branch
    arguments: {owner: string, repo: string, branch: string, from_branch: string}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: list_commits
    arguments: {owner: string, repo: string, sha: string, page: number, perPage: number}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: records
  - id: list_issues
    arguments:
      owner: string
      repo: string
      direction: string
      labels: array
      page: number
      per_page: number
      since: string
      sort: string
      state: string
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: records
  - id: update_issue
    arguments:
      owner: string
      repo: string
      issue_number: number
      title: string
      body: string
      assignees: array
      milestone: number
      labels: array
      state: string
    step_type: step.resource
    verb: PATCH
    infer: true
    properties:
      target.trust: external
  - id: add_issue_comment
    arguments: {owner: string, repo: string, issue_number: number, body: string}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: search_code
    arguments: {q: string, order: string, page: number, per_page: number}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: document
  - id: search_issues
    arguments: {q: string, order: string, page: number, per_page: number, sort: string}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: records
  - id: search_users
    arguments: {q: string, order: string, page: number, per_page: number, sort: string}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: records
  - id: get_issue
    arguments: {owner: string, repo: string, issue_number: number}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: records
  - id: get_pull_request
    arguments: {owner: string, repo: string, pull_number: number}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: records
  - id: list_pull_requests
    arguments:
      owner: string
      repo: string
      state: string
      head: string
      base: string
      sort: string
      direction: string
      per_page: number
      page: number
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: records
  - id: create_pull_request_review
    arguments:
      owner: string
      repo: string
      pull_number: number
      commit_id: string
      body: string
      event: string
      comments: array
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.trust: external
  - id: merge_pull_request
    arguments:
      owner: string
      repo: string
      pull_number: number
      commit_title: string
      commit_message: string
      merge_method: string
    step_type: step.resource
    verb: PATCH
    infer: true
    properties:
      target.trust: external
  - id: get_pull_request_files
    arguments: {owner: string, repo: string, pull_number: number}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: document
  - id: get_pull_request_status
    arguments: {owner: string, repo: string, pull_number: number}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: records
  - id: update_pull_request_branch
    arguments: {owner: string, repo: string, pull_number: number, expected_head_sha: string}
    step_type: step.resource
    verb: PATCH
    infer: true
    properties:
      target.trust: external
  - id: get_pull_request_comments
    arguments: {owner: string, repo: string, pull_number: number}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: records
  - id: get_pull_request_reviews
    arguments: {owner: string, repo: string, pull_number: number}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.trust: external
      result.kind: records
