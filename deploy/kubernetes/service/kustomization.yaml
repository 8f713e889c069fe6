# Needs the Secret `pathwarden`, with the keys redis-password, agent-token and admin-token.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: pathwarden
resources:
  - ../policies
  - deployment.yaml
  - service.yaml
  - redis.yaml
  - network-policy.yaml
configMapGenerator:
  - name: pathwarden-auth
    files: [auth.yaml]
    options: {disableNameSuffixHash: true}
images:
  # Where you pushed the image of deploy/Dockerfile.
  - {name: pathwarden, newName: registry.example.com/pathwarden, newTag: 0.1.0}
