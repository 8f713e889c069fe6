- id: large_loans_are_reviewed
  trigger: {event: before_tool_call, tool_id: approve_loan}
  conditions:
    all:
      - {field: tool_args.approved_amount, operator: ">", value: 5000}
      - {field: metadata.human_reviewed, operator: "!=", value: true}
  action: {type: block, message: A person must review a loan of this size first.}

- id: hide_the_ssn
  trigger: {event: after_tool_call, tool_id: get_applicant}
  conditions: {field: tool_result.ssn, operator: exists}
  action: {type: redact_result}

- id: no_promises
  trigger: {event: before_final_response}
  conditions: {field: final_response, operator: contains, value: guaranteed approval}
  action: {type: block, message: No outcome may be promised.}
