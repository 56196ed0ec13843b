# A scheduler beside its gateway, in one pod, with slots on a shared socket. Needs Kubernetes 1.29 or later.
apiVersion: v1
kind: Pod
metadata:
  name: swim-gateway
  annotations:
    prometheus.io/scrape: "true"
    prometheus.io/port: "9464"
spec:
  automountServiceAccountToken: false
  enableServiceLinks: false
  securityContext:
    runAsNonRoot: true
    runAsUser: 10001
    runAsGroup: 10001
    # The socket admits this group, which every container of the pod is given, whatever its user.
    fsGroup: 10001
    seccompProfile: {type: RuntimeDefault}
  # As a sidecar it is ready before the gateway starts, and stops after it.
  initContainers:
    - name: scheduler
      restartPolicy: Always
      image: swim-scheduler:1.0.0
      args: [swim-scheduler, serve]
      env:
        - {name: SWIM_LISTEN, value: "127.0.0.1:50051"}
        - {name: SWIM_SOCKET, value: /run/swim/slots.sock}
        - {name: SWIM_STATE_DIR, value: /var/lib/swim-scheduler}
      ports:
        - {name: metrics, containerPort: 9464}
      # A gRPC probe cannot reach loopback. This probe allows five minutes, in case the kernels must be compiled.
      startupProbe:
        exec: {command: [swim-scheduler, status]}
        periodSeconds: 2
        timeoutSeconds: 10
        failureThreshold: 150
      # No CPU limit: throttling pauses a process for many slots.
      resources:
        requests: {cpu: "1", memory: 512Mi}
        limits: {memory: 2Gi}
      securityContext: &confined
        readOnlyRootFilesystem: true
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
      volumeMounts:
        - {name: socket, mountPath: /run/swim}
        - {name: state, mountPath: /var/lib/swim-scheduler}
        - {name: scheduler-tmp, mountPath: /tmp}
  containers:
    # Put your gateway here. The emulator stands in for it.
    - name: gateway
      image: swim-scheduler:1.0.0
      args:
        - swim-emulator
        - run
        - testbed-5g
        - --target=127.0.0.1:50051
        - --socket=/run/swim/slots.sock
        - --slot-duration=1ms
        - --slots=1000000000
      resources:
        requests: {cpu: "1", memory: 512Mi}
        limits: {memory: 2Gi}
      securityContext: *confined
      volumeMounts:
        - {name: socket, mountPath: /run/swim}
        - {name: gateway-tmp, mountPath: /tmp}
  volumes:
    - {name: socket, emptyDir: {medium: Memory, sizeLimit: 1Mi}}
    # This outlives a restart of the scheduler, but not the pod.
    - {name: state, emptyDir: {}}
    - {name: scheduler-tmp, emptyDir: {}}
    - {name: gateway-tmp, emptyDir: {}}
