# Two daemons that share your Redis. Fill in and apply kubernetes-secret.yaml first: see docs/containers.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: adaptived
data:
  config.toml: |
    [server]
    listen = "0.0.0.0:8080"
    drain = "10s"  # long enough for the readiness probe to fail, and for the nodes to stop sending calls
    log_format = "json"
    # For a proxy that asks /auth, name its pods' address range. Any pod in that range can claim any client's address.
    #trusted_proxies = ["10.244.7.0/24"]

    [envoy]
    listen = "0.0.0.0:8081"  # calls here need the API token too

    # The daemon has a pod of its own, so it cannot measure the service's CPU itself.
    [targets.api]
    latency = { source = "report", percentile = 95, threshold = "200ms" }
    # This reads the service's CPU use as a share of its CPU limits. It needs the kubelet's metrics and kube-state-metrics.
    #cpu = { source = "prometheus", threshold = 80, lag = "45s", url = "http://prometheus.monitoring:9090", query = 'sum(rate(container_cpu_usage_seconds_total{namespace="default",container="api"}[1m])) / sum(kube_pod_container_resource_limits{namespace="default",container="api",resource="cpu"})' }

    # Health checks must never get a 429.
    [routes]
    "GET /health" = { skip = true }
    "GET /healthz" = { skip = true }
    "GET /healthcheck" = { skip = true }
    "GET /livez" = { skip = true }
    "GET /readyz" = { skip = true }

    [policies.default]
    target = "api"
    limits = [{ rate = "100/s", burst = 200 }]

    [policies.free]
    target = "api"
    priority = "low"
    key_header = "X-API-Key"
    limits = [
      { name = "minute", rate = "30/min" },
      { name = "day", rate = "1,000/day", algorithm = "sliding_window" },
    ]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: adaptived
spec:
  replicas: 2
  selector:
    matchLabels: { app: adaptived }
  strategy:
    type: RollingUpdate
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  template:
    metadata:
      labels: { app: adaptived }
    spec:
      terminationGracePeriodSeconds: 30  # more than server.drain plus the 11 s that stopping may take
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532  # lets the daemon read the Secret's files
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: adaptived }
      containers:
        - name: adaptived
          image: adaptived:dev  # from `make image`; name the one that you pushed
          env:
            - { name: ADAPTIVED_CONFIG, value: /etc/adaptived/config.toml }
            - { name: ADAPTIVED_API_TOKEN_FILE, value: /run/secrets/adaptived/api-token }
            - { name: ADAPTIVED_ADMIN_TOKEN_FILE, value: /run/secrets/adaptived/admin-token }
            - { name: ADAPTIVED_REDIS_URL_FILE, value: /run/secrets/adaptived/redis-url }
          ports:
            - { name: http, containerPort: 8080 }
            - { name: grpc, containerPort: 8081 }
          # Both probes pass while Redis is down, because the daemon then answers from memory.
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          resources:  # no CPU limit, as throttling would delay every check
            requests: { cpu: 250m, memory: 128Mi }
            limits: { memory: 256Mi }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:  # whole folders, because the kubelet never updates a subPath mount
            - { name: config, mountPath: /etc/adaptived, readOnly: true }
            - { name: secrets, mountPath: /run/secrets/adaptived, readOnly: true }
      volumes:
        - name: config
          configMap: { name: adaptived }
        - name: secrets
          secret: { secretName: adaptived, defaultMode: 0440 }
---
apiVersion: v1
kind: Service
metadata:
  name: adaptived
spec:
  selector: { app: adaptived }
  ports:
    - { name: http, port: 8080, targetPort: http }
    - { name: grpc, port: 8081, targetPort: grpc }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: adaptived
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: adaptived }
