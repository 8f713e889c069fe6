# Model-labelled. The names and arguments are those that the server lists.
# With `infer`, guesses add what only a call shows: links, files of credentials, a statement that writes.
name: filesystem
description: "@modelcontextprotocol/server-filesystem 2026.8.31"
tools:
  - id: read_file
    arguments: {path: string, tail: number, head: number}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.path: {argument: path}
      result.kind: document
  - id: read_text_file
    arguments: {path: string, tail: number, head: number}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.path: {argument: path}
      result.kind: document
  - id: read_media_file
    arguments: {path: string}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.path: {argument: path}
      result.kind: document
  - id: read_multiple_files
    arguments: {paths: array}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.path: {argument: paths}
      result.kind: document
  - id: write_file
    arguments: {path: string, content: string}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.path: {argument: path}
  - id: edit_file
    arguments: {path: string, edits: array, dryRun: boolean}
    step_type: step.resource
    verb: PATCH
    infer: true
    properties:
      target.path: {argument: path}
  - id: create_directory
    arguments: {path: string}
    step_type: step.resource
    verb: POST
    infer: true
    properties:
      target.path: {argument: path}
  - id: list_directory
    arguments: {path: string}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.path: {argument: path}
  - id: list_directory_with_sizes
    arguments: {path: string, sortBy: string}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.path: {argument: path}
  - id: directory_tree
    arguments: {path: string, excludePatterns: array}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.path: {argument: path}
  - id: move_file
    arguments: {source: string, destination: string}
    step_type: step.resource
    verb: PATCH
    infer: true
    properties:
      target.path: {argument: [source, destination]}
  - id: search_files
    arguments: {path: string, pattern: string, excludePatterns: array}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.path: {argument: path}
  - id: get_file_info
    arguments: {path: string}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.path: {argument: path}
  - id: list_allowed_directories
    arguments: {}
    step_type: step.resource
    verb: GET
    infer: true
