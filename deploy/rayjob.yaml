# One job on a cluster that lives as long as the job. Needs KubeRay 1.6 or later. See docs/clusters.md.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: distroute
spec:
  # A retry gets a new cluster, and --resume continues from the checkpoints on the volume.
  entrypoint: distroute demo --cluster auto --out /results/demo --resume --json
  backoffLimit: 2
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams:
        num-cpus: "0"
      template:
        metadata:
          labels: &labels
            distroute/member: "true"
        spec:
          securityContext: &user
            runAsNonRoot: true
            runAsUser: 1000
            fsGroup: 1000
          containers:
            - name: head
              image: &image registry.example.com/distroute:0.2.0
              # Give up on a silent node, and on calls to it, after about half a minute.
              env: &patience
                - {name: RAY_health_check_period_ms, value: "1500"}
                - {name: RAY_health_check_timeout_ms, value: "4500"}
                - {name: RAY_grpc_client_keepalive_time_ms, value: "12000"}
                - {name: RAY_grpc_client_keepalive_timeout_ms, value: "18000"}
              resources:
                requests: {cpu: "2", memory: 6Gi}
                limits: {cpu: "2", memory: 6Gi}
              volumeMounts:
                - {name: results, mountPath: /results}
          volumes:
            - name: results
              persistentVolumeClaim: {claimName: distroute-results}
    workerGroupSpecs:
      - groupName: workers
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          metadata:
            labels: *labels
          spec:
            securityContext: *user
            containers:
              - name: worker
                image: *image
                env: *patience
                resources:
                  requests: {cpu: "4", memory: 4Gi}
                  limits: {cpu: "4", memory: 4Gi}
  submitterPodTemplate:
    metadata:
      labels: *labels
    spec:
      restartPolicy: Never
      securityContext: *user
      containers:
        - name: submitter
          image: *image
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: distroute-results
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 10Gi}
---
# Only the job's own pods reach Ray's ports, and the operator the Jobs API.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: distroute
spec:
  podSelector:
    matchLabels: {distroute/member: "true"}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {distroute/member: "true"}
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {app.kubernetes.io/component: kuberay-operator}
      ports:
        - {port: 8265, protocol: TCP}
