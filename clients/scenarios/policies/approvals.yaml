name: approvals
default_outcome: allow
rules:
  - id: approve-refunds
    match_on: {resources: [refund]}
    effect: {type: require_approval, reason: A person approves each refund.}
