# A hub, a relay and the edge of region eu in one namespace. Each directory also builds alone.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - hub
  - relay
  - edge
namespace: outrider
# Set newName and newTag to where you pushed the images.
images:
  - {name: outrider, newTag: local}
  - {name: outrider-nats, newTag: local}
