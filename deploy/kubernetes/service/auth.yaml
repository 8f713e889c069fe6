callers:
  - name: agents
    role: agent
    # Give each agent an entry of its own, so that none can touch another's tasks.
    agents: "*"
    token_file: ../secrets/agent-token
  - name: admin
    role: admin
    token_file: ../secrets/admin-token
