#!/bin/sh
# Builds the images outrider:TAG and outrider-nats:TAG from this checkout. It needs Go and Docker.
# Usage: build.sh [TAG]    GOARCH, VERSION and CA_BUNDLE may be set.
set -eu
tag=${1:-local}
cd "$(dirname "$0")/../.."

for file in "${CA_BUNDLE:-}" /etc/ssl/certs/ca-certificates.crt /etc/pki/tls/certs/ca-bundle.crt /etc/ssl/cert.pem ""; do
  [ -s "$file" ] && break
done
[ -n "$file" ] || { echo "build.sh: found no CA certificates; name a PEM bundle in CA_BUNDLE" >&2; exit 1; }

context=$(mktemp -d)
trap 'rm -rf "$context"' EXIT
umask 022
mkdir "$context/data"
cat "$file" > "$context/ca-certificates.crt"
echo 'outrider:x:65532:65532::/data:/sbin/nologin' > "$context/passwd"
echo 'outrider:x:65532:' > "$context/group"
cp deployments/image/Dockerfile "$context"

version=${VERSION:-$(git describe --tags --always --dirty 2>/dev/null || echo devel)}
CGO_ENABLED=0 GOOS=linux go build -ldflags "-s -w -X main.version=$version" -o "$context/" ./cmd/outrider github.com/nats-io/nats-server/v2

docker build --quiet --force-rm --target outrider --tag "outrider:$tag" "$context"
docker build --quiet --force-rm --target nats --tag "outrider-nats:$tag" "$context"
