apiVersion: apps/v1
kind: Deployment
metadata:
  name: pathwarden
  namespace: pathwarden
spec:
  template:
    metadata:
      labels: {sidecar.istio.io/inject: "true"}
      annotations:
        # Redis is outside the mesh.
        traffic.sidecar.istio.io/excludeOutboundPorts: "6379"
    spec:
      containers:
        - name: pathwarden
          env:
            - {name: PATHWARDEN_TRUST_FORWARDED_CLIENT_CERT, value: "true"}
            # An agent's standing task must outlast its quiet spells: 30 days.
            - {name: KV_TASK_MAX_AGE_SECONDS, value: "2592000"}
