runtime:
  default_agent_id: loan-agent
inventory:
  provider: file
  path: ./inventory.yaml
policies:
  provider: directory
  path: ./policies
enforcement:
  default_action: allow
privacy:
  redact_keys: [ssn]
