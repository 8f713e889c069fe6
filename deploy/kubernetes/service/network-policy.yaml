apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: pathwarden
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: pathwarden}
  policyTypes: [Ingress, Egress]
  ingress:
    # Label the namespaces of your agents, and that of Prometheus.
    - from:
        - namespaceSelector:
            matchLabels: {pathwarden-client: "true"}
      ports: [{port: 50051}, {port: 8080}]
  # Add your collector, policy platform and webhooks.
  egress:
    - to:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: pathwarden-redis}
      ports: [{port: 6379}]
    - to:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: kube-system}
      ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: pathwarden-redis
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: pathwarden-redis}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: pathwarden}
      ports: [{port: 6379}]
