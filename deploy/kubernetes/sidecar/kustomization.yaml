apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../policies
  - deployment.yaml
images:
  # Where you pushed the image of deploy/Dockerfile, and your agent's.
  - {name: pathwarden, newName: registry.example.com/pathwarden, newTag: 0.1.0}
  - {name: agent, newName: registry.example.com/agent, newTag: 1.0.0}
