# The replicated service inside an Istio mesh, judging every request to the namespace `tools`.
# Register the provider first: see mesh-config.yaml.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../kubernetes/service
  - policies.yaml
configMapGenerator:
  - name: pathwarden-auth
    namespace: pathwarden
    behavior: replace
    files: [auth.yaml]
    options: {disableNameSuffixHash: true}
patches:
  - path: deployment.yaml
  - target: {kind: NetworkPolicy, name: pathwarden}
    patch: |
      # The sidecar's way to istiod, and Prometheus's way to the metrics that the sidecar merges.
      - op: add
        path: /spec/egress/-
        value:
          to: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: istio-system}}}]
          ports: [{port: 15012}]
      - op: add
        path: /spec/ingress/0/ports/-
        value: {port: 15020}
