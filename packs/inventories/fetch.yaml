# Model-labelled. The names and arguments are those that the server lists.
# With `infer`, guesses add what only a call shows: links, files of credentials, a statement that writes.
name: fetch
description: "mcp-server-fetch 2026.10.24"
tools:
  - id: fetch
    arguments: {url: string, max_length: integer, start_index: integer, raw: boolean}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      target.trust: external
      target.ids: {argument: url}
      result.kind: document
