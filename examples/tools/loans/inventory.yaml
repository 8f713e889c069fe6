agents:
  - id: loan-agent
  - id: compliance-agent
tools:
  - id: approve_loan
    risk_level: high
    side_effect: true
    arguments:
      application_id: {type: string}
      approved_amount: {type: number, aliases: [loan size]}
      approval_mode: {type: string, allowed_values: [auto, manual]}
  - id: send_to_human_review
    name: Ask a Reviewer
    risk_level: medium
    side_effect: true
    arguments:
      reason: {type: string}
  - id: get_applicant
    risk_level: low
    side_effect: false
    arguments:
      application_id: {type: string}
