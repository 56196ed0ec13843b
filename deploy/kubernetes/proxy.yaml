apiVersion: apps/v1
kind: Deployment
metadata:
  name: swim-proxy
spec:
  replicas: 2
  selector:
    matchLabels: {app: swim-proxy}
  template:
    metadata:
      labels: {app: swim-proxy}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 99
        runAsGroup: 99
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: haproxy
          # Older branches, 2.6 among them, lose the final status of many gRPC streams.
          image: haproxy:3.2.26
          command: [haproxy, -W, -db, -f, /etc/haproxy/haproxy.cfg]
          env:
            - {name: PROXY_LISTEN, value: "0.0.0.0:50051"}
            - {name: REPLICA_0, value: "swim-replica-0:50051"}
            - {name: REPLICA_1, value: "swim-replica-1:50051"}
            - {name: REPLICA_2, value: "swim-replica-2:50051"}
          ports:
            - {name: grpc, containerPort: 50051}
          # The proxy is ready when a replica answers through it, and alive whether or not one does.
          readinessProbe:
            grpc: {port: 50051}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            tcpSocket: {port: 50051}
          resources:
            requests: {cpu: 500m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/haproxy, readOnly: true}
      volumes:
        - name: config
          configMap: {name: swim-proxy}
---
# Gateways connect to this Service.
apiVersion: v1
kind: Service
metadata:
  name: swim
spec:
  selector: {app: swim-proxy}
  ports:
    - {name: grpc, port: 50051}
