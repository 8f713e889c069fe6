apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: pathwarden
  namespace: tools
spec:
  action: CUSTOM
  provider: {name: pathwarden}
  rules: [{}]
---
# An agent's id is its SPIFFE id, so every agent needs one.
apiVersion: security.istio.io/v1
kind: PeerAuthentication
metadata:
  name: pathwarden
  namespace: tools
spec:
  mtls: {mode: STRICT}
---
# Pathwarden believes the identity that its sidecar forwards, so the sidecar must have checked one.
apiVersion: security.istio.io/v1
kind: PeerAuthentication
metadata:
  name: pathwarden
  namespace: pathwarden
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: pathwarden}
  mtls: {mode: STRICT}
