apiVersion: apps/v1
kind: Deployment
metadata:
  name: outrider-egress
spec:
  replicas: 2
  selector: {matchLabels: {app.kubernetes.io/name: outrider-egress}}
  template:
    metadata:
      labels: {app.kubernetes.io/name: outrider-egress, app.kubernetes.io/part-of: outrider}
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
          labelSelector: {matchLabels: {app.kubernetes.io/name: outrider-egress}}
      containers:
        - name: egress
          image: outrider:local
          args: [egress, --config, /etc/outrider/egress.yaml, "--listen=0.0.0.0:4750"]
          ports:
            - {name: http, containerPort: 8080}
            - {name: proxy, containerPort: 4750}
          readinessProbe: {httpGet: {path: /readyz, port: http}, periodSeconds: 3, timeoutSeconds: 5}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5, failureThreshold: 6}
          resources:
            requests: {cpu: 250m, memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/outrider}
            - {name: secrets, mountPath: /secrets}
      volumes:
        - {name: config, configMap: {name: outrider-egress}}
        - {name: secrets, secret: {secretName: outrider-egress}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: outrider-egress
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app.kubernetes.io/name: outrider-egress}}
---
apiVersion: v1
kind: Service
metadata:
  name: outrider-egress
spec:
  selector: {app.kubernetes.io/name: outrider-egress}
  ports:
    - {name: proxy, port: 4750, targetPort: proxy}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: outrider-egress
spec:
  podSelector: {matchLabels: {app.kubernetes.io/name: outrider-egress}}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - {podSelector: {matchLabels: {app.kubernetes.io/name: outrider-dispatcher}}}
      ports: [{port: 4750}]
    - from:
        - {namespaceSelector: {matchLabels: {outrider/monitoring: "true"}}}
      ports: [{port: 8080}]
  egress:
    # The internet. If your pods or nodes have addresses outside these ranges, add theirs.
    - to:
        - ipBlock:
            cidr: 0.0.0.0/0
            except: [10.0.0.0/8, 100.64.0.0/10, 169.254.0.0/16, 172.16.0.0/12, 192.168.0.0/16]
    - to:
        - {namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: kube-system}}, podSelector: {matchLabels: {k8s-app: kube-dns}}}
      ports: [{port: 53, protocol: UDP}, {port: 53}]
