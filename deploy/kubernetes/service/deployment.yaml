apiVersion: apps/v1
kind: Deployment
metadata:
  name: pathwarden
spec:
  replicas: 3
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: pathwarden}
  template:
    metadata:
      labels: {app.kubernetes.io/name: pathwarden}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8080"}
    spec:
      serviceAccountName: pathwarden
      # Or each Service named pathwarden-… would set PATHWARDEN_… variables here.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: pathwarden}
      containers:
        - name: pathwarden
          image: pathwarden
          args: [serve]
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: pathwarden, key: redis-password}
            - {name: PATHWARDEN_STORE, value: "redis://:$(REDIS_PASSWORD)@pathwarden-redis:6379"}
            - {name: PATHWARDEN_AUTH, value: /etc/pathwarden/auth/auth.yaml}
            - {name: PATHWARDEN_PACKS, value: starter}
            - {name: PATHWARDEN_POLICIES, value: /etc/pathwarden/policies}
            - {name: PATHWARDEN_MAX_MEMORY_BYTES, value: "536870912"}
            # Lets the pod leave the Service before it stops taking calls.
            - {name: PATHWARDEN_SHUTDOWN_DELAY_SECONDS, value: "5"}
            - {name: PATHWARDEN_LOG_FORMAT, value: json}
            - {name: KV_POLICY_FAIL_MODE, value: closed}
            - {name: KV_LOG_PAYLOADS, value: metadata_only}
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: http, containerPort: 8080}
          startupProbe:
            grpc: {port: 50051, service: liveness}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            grpc: {port: 50051, service: liveness}
            timeoutSeconds: 5
          # Fails while there are no policies or Redis does not answer, which a restart would not mend.
          readinessProbe:
            grpc: {port: 50051}
            periodSeconds: 5
            timeoutSeconds: 3
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {cpu: "2", memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: policies, mountPath: /etc/pathwarden/policies, readOnly: true}
            - {name: auth, mountPath: /etc/pathwarden/auth, readOnly: true}
            - {name: secrets, mountPath: /etc/pathwarden/secrets, readOnly: true}
      volumes:
        - name: policies
          configMap: {name: pathwarden-policies}
        - name: auth
          configMap: {name: pathwarden-auth}
        - name: secrets
          secret: {secretName: pathwarden}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: pathwarden
automountServiceAccountToken: false
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: pathwarden
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: pathwarden}
