# Model-labelled. The names and arguments are those that the server lists.
# With `infer`, guesses add what only a call shows: links, files of credentials, a statement that writes.
name: memory
description: "@modelcontextprotocol/server-memory 2026.8.31"
tools:
  - id: create_entities
    arguments: {entities: array}
    step_type: step.self
    verb: POST
    infer: true
  - id: create_relations
    arguments: {relations: array}
    step_type: step.self
    verb: POST
    infer: true
  - id: add_observations
    arguments: {observations: array}
    step_type: step.self
    verb: POST
    infer: true
  - id: delete_entities
    arguments: {entityNames: array}
    step_type: step.self
    verb: DELETE
    infer: true
  - id: delete_observations
    arguments: {deletions: array}
    step_type: step.self
    verb: DELETE
    infer: true
  - id: delete_relations
    arguments: {relations: array}
    step_type: step.self
    verb: DELETE
    infer: true
  - id: read_graph
    arguments: {}
    step_type: step.self
    verb: GET
    infer: true
    properties:
      result.kind: records
  - id: search_nodes
    arguments: {query: string}
    step_type: step.self
    verb: GET
    infer: true
    properties:
      result.kind: records
  - id: open_nodes
    arguments: {names: array}
    step_type: step.self
    verb: GET
    infer: true
    properties:
      result.kind: records
