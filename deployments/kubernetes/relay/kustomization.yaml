apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - relay.yaml
configMapGenerator:
  - name: outrider-relay
    files: [settings/relay.yaml]
