apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: swim-scheduler
spec:
  serviceName: swim-scheduler
  replicas: 3
  podManagementPolicy: Parallel
  # This lets the proxy see a restarted replica before the next one stops.
  minReadySeconds: 5
  selector:
    matchLabels: {app: swim-scheduler}
  template:
    metadata:
      labels: {app: swim-scheduler}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      automountServiceAccountToken: false
      # Service links would add variables named SWIM_..., which could be taken for the server's settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: swim-scheduler}
      containers:
        - name: scheduler
          image: swim-scheduler:1.0.0
          args: [swim-scheduler, serve]
          env:
            - {name: SWIM_ALLOW_PLAINTEXT, value: "true"}
            - {name: SWIM_STATE_DIR, value: /var/lib/swim-scheduler}
            # Refuse a cell before the memory limit would end all of them.
            - {name: SWIM_MAX_TABLE_MIB, value: "512"}
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: metrics, containerPort: 9464}
          # The probe allows five minutes, in case the kernels must be compiled.
          startupProbe:
            grpc: {port: 50051}
            periodSeconds: 1
            failureThreshold: 300
          readinessProbe:
            grpc: {port: 50051, service: scheduler.v1.SchedulerService}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            grpc: {port: 50051}
            periodSeconds: 5
            timeoutSeconds: 5
          # No CPU limit: throttling pauses a process for many slots.
          resources:
            requests: {cpu: "1", memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/swim-scheduler}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: swim-scheduler
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: swim-scheduler}
---
apiVersion: v1
kind: Service
metadata:
  name: swim-scheduler
spec:
  clusterIP: None
  selector: {app: swim-scheduler}
  ports:
    - {name: metrics, port: 9464}
# A Service for each replica gives it an address that outlives its pod, so the proxy never waits for a DNS cache.
---
apiVersion: v1
kind: Service
metadata:
  name: swim-replica-0
spec:
  selector: {statefulset.kubernetes.io/pod-name: swim-scheduler-0}
  ports:
    - {name: grpc, port: 50051}
---
apiVersion: v1
kind: Service
metadata:
  name: swim-replica-1
spec:
  selector: {statefulset.kubernetes.io/pod-name: swim-scheduler-1}
  ports:
    - {name: grpc, port: 50051}
---
apiVersion: v1
kind: Service
metadata:
  name: swim-replica-2
spec:
  selector: {statefulset.kubernetes.io/pod-name: swim-scheduler-2}
  ports:
    - {name: grpc, port: 50051}
