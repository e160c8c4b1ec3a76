# One relays, and the other stands by.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: outrider-relay
spec:
  replicas: 2
  selector: {matchLabels: {app.kubernetes.io/name: outrider-relay}}
  template:
    metadata:
      labels: {app.kubernetes.io/name: outrider-relay, app.kubernetes.io/part-of: outrider}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {app.kubernetes.io/name: outrider-relay}}
      containers:
        - name: relay
          image: outrider:local
          args: [relay, --config, /etc/outrider/relay.yaml]
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe: {httpGet: {path: /readyz, port: http}, periodSeconds: 3, timeoutSeconds: 5}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5, failureThreshold: 6}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/outrider}
            - {name: secrets, mountPath: /secrets}
      volumes:
        - {name: config, configMap: {name: outrider-relay}}
        - {name: secrets, secret: {secretName: outrider-relay}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: outrider-relay
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app.kubernetes.io/name: outrider-relay}}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: outrider-relay
spec:
  podSelector: {matchLabels: {app.kubernetes.io/name: outrider-relay}}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - {namespaceSelector: {matchLabels: {outrider/monitoring: "true"}}}
      ports: [{port: 8080}]
  egress:
    - to:
        - {podSelector: {matchLabels: {app.kubernetes.io/name: nats}}}
      ports: [{port: 4222}]
    # For a database outside the cluster, add its ipBlock.
    - to:
        - {namespaceSelector: {matchLabels: {outrider/database: "true"}}}
      ports: [{port: 5432}, {port: 3306}]
    - to:
        - {namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: kube-system}}, podSelector: {matchLabels: {k8s-app: kube-dns}}}
      ports: [{port: 53, protocol: UDP}, {port: 53}]
