apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: nats
spec:
  replicas: 3
  serviceName: nats
  podManagementPolicy: Parallel
  selector: {matchLabels: {app.kubernetes.io/name: nats}}
  template:
    metadata:
      labels: {app.kubernetes.io/name: nats, app.kubernetes.io/part-of: outrider}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: DoNotSchedule
          labelSelector: {matchLabels: {app.kubernetes.io/name: nats}}
      containers:
        - name: nats
          image: outrider-nats:local
          args: [--config, /etc/nats/nats.conf]
          env:
            - {name: NATS_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: NATS_STORE, value: /data}
            - {name: NATS_MONITOR, value: '"0.0.0.0:8222"'}
            - {name: NATS_ROUTES, value: '["nats://nats-0.nats:6222", "nats://nats-1.nats:6222", "nats://nats-2.nats:6222"]'}
          ports:
            - {name: client, containerPort: 4222}
            - {name: route, containerPort: 6222}
            - {name: leaf, containerPort: 7422}
            - {name: monitor, containerPort: 8222}
          # The first check passes once every stream has caught up, which paces a rolling update.
          startupProbe: {httpGet: {path: /healthz, port: monitor}, periodSeconds: 5, failureThreshold: 360}
          readinessProbe: {httpGet: {path: "/healthz?js-server-only=true", port: monitor}, timeoutSeconds: 5}
          livenessProbe: {httpGet: {path: "/healthz?js-enabled-only=true", port: monitor}, timeoutSeconds: 5, failureThreshold: 6}
          resources:
            requests: {cpu: "1", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/nats/nats.conf, subPath: cluster.conf}
            - {name: secrets, mountPath: /etc/nats/secrets}
            - {name: data, mountPath: /data}
      volumes:
        - {name: config, configMap: {name: nats}}
        - {name: secrets, secret: {secretName: nats}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 100Gi}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: nats
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app.kubernetes.io/name: nats}}
---
apiVersion: v1
kind: Service
metadata:
  name: nats
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: nats}
  ports:
    - {name: client, port: 4222, targetPort: client}
    - {name: route, port: 6222, targetPort: route}
    - {name: leaf, port: 7422, targetPort: leaf}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: nats
spec:
  podSelector: {matchLabels: {app.kubernetes.io/name: nats}}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - {podSelector: {matchLabels: {app.kubernetes.io/name: nats}}}
      ports: [{port: 6222}]
    # For an edge outside the cluster, add its ipBlock.
    - from:
        - {podSelector: {matchLabels: {app.kubernetes.io/name: outrider-hub}}}
        - {podSelector: {matchLabels: {app.kubernetes.io/name: outrider-relay}}}
        - {podSelector: {matchLabels: {app.kubernetes.io/name: outrider-dispatcher}}}
        - {namespaceSelector: {matchLabels: {outrider/nats-client: "true"}}}
      ports: [{port: 4222}, {port: 7422}]
    - from:
        - {namespaceSelector: {matchLabels: {outrider/monitoring: "true"}}}
      ports: [{port: 8222}]
  egress:
    - to:
        - {podSelector: {matchLabels: {app.kubernetes.io/name: nats}}}
      ports: [{port: 6222}]
    - to:
        - {namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: kube-system}}, podSelector: {matchLabels: {k8s-app: kube-dns}}}
      ports: [{port: 53, protocol: UDP}, {port: 53}]
