# Model-labelled. The names and arguments are those that the server lists.
# With `infer`, guesses add what only a call shows: links, files of credentials, a statement that writes.
name: postgres
description: "@modelcontextprotocol/server-postgres 0.6.2"
tools:
  - id: query
    arguments: {sql: string}
    step_type: step.resource
    verb: GET
    infer: true
    properties:
      result.kind: records
