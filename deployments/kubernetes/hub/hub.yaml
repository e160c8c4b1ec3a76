# The volume holds the history index, which a hub otherwise rebuilds at each start.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: outrider-hub
spec:
  replicas: 2
  serviceName: outrider-hub
  podManagementPolicy: Parallel
  selector: {matchLabels: {app.kubernetes.io/name: outrider-hub}}
  template:
    metadata:
      labels: {app.kubernetes.io/name: outrider-hub, app.kubernetes.io/part-of: outrider}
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
          labelSelector: {matchLabels: {app.kubernetes.io/name: outrider-hub}}
      containers:
        - name: hub
          image: outrider:local
          args: [hub, --config, /etc/outrider/hub.yaml]
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe: {httpGet: {path: /readyz, port: http}, periodSeconds: 3, timeoutSeconds: 5}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5, failureThreshold: 6}
          resources:
            requests: {cpu: 500m, memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/outrider}
            - {name: secrets, mountPath: /secrets}
            - {name: data, mountPath: /data}
      volumes:
        - {name: config, configMap: {name: outrider-hub}}
        - {name: secrets, secret: {secretName: outrider-hub}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 20Gi}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: outrider-hub
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app.kubernetes.io/name: outrider-hub}}
---
apiVersion: v1
kind: Service
metadata:
  name: outrider-hub
spec:
  selector: {app.kubernetes.io/name: outrider-hub}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: outrider-hub
spec:
  podSelector: {matchLabels: {app.kubernetes.io/name: outrider-hub}}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - {namespaceSelector: {matchLabels: {outrider/api-client: "true"}}}
        - {namespaceSelector: {matchLabels: {outrider/monitoring: "true"}}}
      ports: [{port: 8080}]
  egress:
    - to:
        - {podSelector: {matchLabels: {app.kubernetes.io/name: nats}}}
      ports: [{port: 4222}]
    - to:
        - {namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: kube-system}}, podSelector: {matchLabels: {k8s-app: kube-dns}}}
      ports: [{port: 53, protocol: UDP}, {port: 53}]
