callers:
  - name: agents
    role: agent
    # Give each agent an entry of its own, so that none can touch another's tasks.
    agents: "*"
    token_env: AGENT_TOKEN
  - name: admin
    role: admin
    token_env: ADMIN_TOKEN
