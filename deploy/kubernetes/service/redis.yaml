# One Redis on a volume. While it is down, every step is refused; use a managed one if that is too much.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: pathwarden-redis
spec:
  serviceName: pathwarden-redis
  selector:
    matchLabels: {app.kubernetes.io/name: pathwarden-redis}
  template:
    metadata:
      labels: {app.kubernetes.io/name: pathwarden-redis}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        fsGroup: 999
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: redis
          image: redis:7.4-alpine
          # A key that is evicted or lost is a taint that is forgotten.
          args: [redis-server, --appendonly, "yes", --maxmemory, 512mb, --maxmemory-policy, noeviction,
                 --requirepass, $(REDISCLI_AUTH)]
          env:
            - name: REDISCLI_AUTH
              valueFrom:
                secretKeyRef: {name: pathwarden, key: redis-password}
          ports:
            - {name: redis, containerPort: 6379}
          readinessProbe:
            exec: {command: [sh, -c, redis-cli ping | grep -q PONG]}
            periodSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {cpu: "1", memory: 1536Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 4Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: pathwarden-redis
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: pathwarden-redis}
  ports:
    - {name: tcp-redis, port: 6379, targetPort: redis}
