# The volume holds the journal, and the id by which a restarted pod gets its shards back at once.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: outrider-dispatcher
spec:
  replicas: 2
  serviceName: outrider-dispatcher
  podManagementPolicy: Parallel
  selector: {matchLabels: {app.kubernetes.io/name: outrider-dispatcher}}
  template:
    metadata:
      labels: {app.kubernetes.io/name: outrider-dispatcher, app.kubernetes.io/part-of: outrider}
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
          labelSelector: {matchLabels: {app.kubernetes.io/name: outrider-dispatcher}}
      containers:
        - name: dispatcher
          image: outrider:local
          args: [dispatcher, --config, /etc/outrider/dispatcher.yaml]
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
        - {name: config, configMap: {name: outrider-dispatcher}}
        - {name: secrets, secret: {secretName: outrider-dispatcher}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 1Gi}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: outrider-dispatcher
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app.kubernetes.io/name: outrider-dispatcher}}
---
apiVersion: v1
kind: Service
metadata:
  name: outrider-dispatcher
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: outrider-dispatcher}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: outrider-dispatcher
spec:
  podSelector: {matchLabels: {app.kubernetes.io/name: outrider-dispatcher}}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - {namespaceSelector: {matchLabels: {outrider/monitoring: "true"}}}
      ports: [{port: 8080}]
  egress:
    # At an edge in another cluster, put the hub's ipBlock here.
    - to:
        - {podSelector: {matchLabels: {app.kubernetes.io/name: nats}}}
      ports: [{port: 4222}]
    - to:
        - {podSelector: {matchLabels: {app.kubernetes.io/name: outrider-egress}}}
      ports: [{port: 4750}]
    - to:
        - {namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: kube-system}}, podSelector: {matchLabels: {k8s-app: kube-dns}}}
      ports: [{port: 53, protocol: UDP}, {port: 53}]
