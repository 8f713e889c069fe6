tools:
  - id: read_file
    step_type: step.resource
    verb: GET
    properties: {data.classification: secret}
  - {id: send_email, step_type: step.message, verb: POST}
  - {id: run_code, step_type: step.exec}
  - {id: list_rows, arguments: {table: {type: string}, limit: {type: integer}}}
  - {id: get_account}
  - {id: get_note}
  - {id: delete_file}
  - {id: trash_file, step_type: step.self, verb: DELETE}
  - {id: old_search}
  - {id: deploy}
