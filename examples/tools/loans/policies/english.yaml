- id: no_large_auto_approval
  policy_type: english
  english: If loan size is above $5,000, auto approval is not allowed.

- id: only_the_loan_agent
  policy_type: english
  english: Only loan-agent may call approve loan.
