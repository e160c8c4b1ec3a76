apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - dispatcher.yaml
  - egress.yaml
configMapGenerator:
  - name: outrider-dispatcher
    files: [settings/dispatcher.yaml]
  - name: outrider-egress
    files: [settings/egress.yaml]
