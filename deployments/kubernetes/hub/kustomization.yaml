apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../nats
  - nats.yaml
  - hub.yaml
configMapGenerator:
  - name: outrider-hub
    files: [settings/hub.yaml]
