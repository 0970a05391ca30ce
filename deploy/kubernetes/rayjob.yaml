# Profiles four worker pods, runs on them and writes the report. Needs KubeRay 1.6 or later.
# Replace REGISTRY/rayshard with the image that Dockerfile builds.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: rayshard
spec:
  entrypoint: bash /home/rayshard/job.sh
  activeDeadlineSeconds: 3600
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 1800 # the time you have to copy the results from the head

  submitterPodTemplate:
    metadata: &metadata
      labels: { app: rayshard }
    spec:
      <<: &pod
        automountServiceAccountToken: false
        securityContext:
          runAsNonRoot: true
          seccompProfile: { type: RuntimeDefault }
      restartPolicy: Never
      containers:
        - <<: &container
            image: REGISTRY/rayshard
            securityContext:
              allowPrivilegeEscalation: false
              capabilities: { drop: [ALL] }
          name: submitter
          resources:
            limits: { cpu: 500m, memory: 1Gi }

  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: { mode: token } # the operator makes the token and keeps it in a Secret
    headGroupSpec:
      serviceType: ClusterIP
      labels: { instance: head }
      rayStartParams: { disable-usage-stats: "true" }
      template:
        metadata: *metadata
        spec:
          <<: *pod
          containers:
            - <<: *container
              name: head
              resources:
                limits: { cpu: "2", memory: 4Gi }
    workerGroupSpecs:
      - groupName: workers
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        labels: { instance: worker }
        rayStartParams: {}
        template:
          metadata: *metadata
          spec:
            <<: *pod
            # On SIGTERM Ray drains the pod for up to 30 s, which is all of the default grace period.
            terminationGracePeriodSeconds: 60
            # Pods on one machine straggle together.
            topologySpreadConstraints:
              - maxSkew: 1
                topologyKey: kubernetes.io/hostname
                whenUnsatisfiable: ScheduleAnyway
                labelSelector:
                  matchLabels: { app: rayshard, instance: worker }
            containers:
              - <<: *container
                name: worker
                resources:
                  limits: { cpu: "1", memory: 2Gi }
---
# The pods talk to each other on any TCP port. Besides them, only the operator gets in.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: rayshard
spec:
  podSelector:
    matchLabels: { app: rayshard }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app: rayshard }
      ports: [{ protocol: TCP }]
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: { app.kubernetes.io/component: kuberay-operator }
      ports: [{ protocol: TCP, port: 8265 }]
