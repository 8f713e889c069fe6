- id: old-search
  trigger: {event: before_tool_call, tool_id: old_search}
  action: {type: warn, message: This search is out of date.}
- id: few-rows
  trigger: {event: before_tool_call, tool_id: list_rows}
  conditions: {field: tool_args.limit, operator: ">", value: 10}
  action: {type: modify_args, set: {limit: 10}}
- id: trash-instead
  trigger: {event: before_tool_call, tool_id: delete_file}
  action: {type: redirect_tool, target_tool: trash_file}
- id: reviewed-deploys
  trigger: {event: before_tool_call, tool_id: deploy}
  conditions: {field: metadata.reviewed, operator: "!=", value: true}
  action: {type: block, message: Review it first.}
- id: hide-passwords
  trigger: {event: after_tool_call, tool_id: get_account}
  action: {type: redact_result}
- id: hide-private-notes
  trigger: {event: after_tool_call, tool_id: get_note}
  conditions: {field: tool_result.note.private, operator: "==", value: true}
  action: {type: redact_result}
- id: no-guarantees
  trigger: {event: before_final_response}
  conditions: {field: final_response, operator: contains, value: guarantee}
  action: {type: block, message: Promise nothing.}
