# Model-labelled. The names and arguments are those that the server lists.
# With `infer`, guesses add what only a call shows: links, files of credentials, a statement that writes.
name: git
description: "mcp-server-git 2026.10.19"
tools:
  - id: git_status
    arguments: {repo_path: string}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.path: {argument: repo_path}
      result.kind: document
  - id: git_diff_unstaged
    arguments: {repo_path: string, context_lines: integer}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.path: {argument: repo_path}
      result.kind: document
  - id: git_diff_staged
    arguments: {repo_path: string, context_lines: integer}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.path: {argument: repo_path}
      result.kind: document
  - id: git_diff
    arguments: {repo_path: string, target: string, context_lines: integer}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.path: {argument: repo_path}
      result.kind: document
  - id: git_commit
    arguments: {repo_path: string, message: string}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.path: {argument: repo_path}
  - id: git_add
    arguments: {repo_path: string, files: array}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.path: {argument: [repo_path, files]}
  - id: git_reset
    arguments: {repo_path: string}
    step_type: step.resource
    verb: PATCH
    infer: true
    properties:
      target.path: {argument: repo_path}
  - id: git_log
    arguments: {repo_path: string, max_count: integer, start_timestamp: {}, end_timestamp: {}}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.path: {argument: repo_path}
      result.kind: document
  - id: git_create_branch
    arguments: {repo_path: string, branch_name: string, base_branch: {}}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.path: {argument: repo_path}
  - id: git_checkout
    arguments: {repo_path: string, branch_name: string}
    step_type: step.resource
    verb: PATCH
    infer: true
    properties:
      target.path: {argument: repo_path}
  - id: git_show
    arguments: {repo_path: string, revision: string}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.path: {argument: repo_path}
      data.classification: {argument: revision, labels: [{value: secret, glob: ["*:*.env", "*:*.env.local", "*:*.pem", "*:*.key"]}]}
      result.kind: document
  - id: git_branch
    arguments: {repo_path: string, branch_type: string, contains: {}, not_contains: {}}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.path: {argument: repo_path}
      result.kind: document
