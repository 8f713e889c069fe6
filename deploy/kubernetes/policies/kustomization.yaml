apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
configMapGenerator:
  - name: pathwarden-policies
    files: [policies.yaml]
    # The name stays, so that an edit is reloaded in place and restarts no pod.
    options: {disableNameSuffixHash: true}
