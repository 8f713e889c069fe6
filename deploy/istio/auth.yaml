callers:
  # The sidecar of a tool server asks about whichever agent calls it. List each server's identity.
  - name: tool sidecars
    role: agent
    agents: "*"
    spiffe_id: [spiffe://cluster.local/ns/tools/sa/default]
  - name: admin
    role: admin
    token_file: ../secrets/admin-token
