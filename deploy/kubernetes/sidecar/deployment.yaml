# One Pathwarden in each of an agent's pods, on loopback. Needs Kubernetes 1.29 or later.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: agent
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: agent}
  template:
    metadata:
      labels: {app.kubernetes.io/name: agent}
    spec:
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # It is ready before the agent starts, and stops after it.
        - name: pathwarden
          image: pathwarden
          restartPolicy: Always
          args: [serve]
          env:
            - {name: PATHWARDEN_HOST, value: 127.0.0.1}
            # 8080 is left to the agent.
            - {name: PATHWARDEN_HTTP_PORT, value: "8181"}
            - {name: PATHWARDEN_PACKS, value: starter}
            - {name: PATHWARDEN_POLICIES, value: /etc/pathwarden/policies}
            # If only this container restarts, the agent's tasks go on, and so must their history.
            - {name: PATHWARDEN_STORE, value: "file:/var/lib/pathwarden/tasks"}
            - {name: PATHWARDEN_MAX_MEMORY_BYTES, value: "134217728"}
            - {name: PATHWARDEN_LOG_FORMAT, value: json}
            - {name: KV_POLICY_FAIL_MODE, value: closed}
            - {name: KV_LOG_PAYLOADS, value: metadata_only}
          # The kubelet's own gRPC probe cannot reach loopback; `status` makes the same call.
          startupProbe:
            exec: {command: [pathwarden, status]}
            periodSeconds: 1
            timeoutSeconds: 5
            failureThreshold: 60
          readinessProbe:
            exec: {command: [pathwarden, status]}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {cpu: "1", memory: 384Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: policies, mountPath: /etc/pathwarden/policies, readOnly: true}
            - {name: state, mountPath: /var/lib/pathwarden}
      containers:
        - name: agent
          image: agent
          env:
            - {name: PATHWARDEN_SERVER, value: "127.0.0.1:50051"}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {cpu: "1", memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
      volumes:
        - name: policies
          configMap: {name: pathwarden-policies}
        - name: state
          emptyDir: {sizeLimit: 1Gi}
