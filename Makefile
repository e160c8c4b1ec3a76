VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64 windows/arm64
GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT := bin/golangci-lint-$(GOLANGCI_LINT_VERSION)
KUSTOMIZE_VERSION := v5.8.2
KUSTOMIZE := bin/kustomize-$(KUSTOMIZE_VERSION)

# Everything is built as the static binary is, so each dependency is compiled once. The race detector needs cgo.
export CGO_ENABLED := $(if $(RACE),1,0)

.PHONY: build demo test test-short race lint bench dist docs chaos chaos-short upgrade kustomize old-servers

build:
	go build -ldflags "-X main.version=$(VERSION)" -o bin/outrider ./cmd/outrider

demo: build
	bin/outrider demo

# RACE=1 adds the race detector, to the tests and to the binary that they run.
test:
	@skips=$$(mktemp); \
	OUTRIDER_TEST_SKIPS=$$skips go test -count=1 -p 2 -parallel 4 -timeout 30m $(if $(RACE),-race) ./...; status=$$?; \
	if [ -s $$skips ]; then printf '\n!!! SKIPPED, for want of a program:\n'; sort -u $$skips; fi; \
	rm -f $$skips; exit $$status

test-short:
	go test -parallel 4 $$(go list ./... | grep -Ev '/e2e|/relay$$|/deployments$$|/testenv|/receiver$$')

# The race detector on the packages with the most concurrency, which is much quicker than RACE=1 on all.
RACE_PACKAGES := ./internal/stream/... ./internal/lease ./internal/broker/... ./internal/model ./internal/router ./dispatcher/...

race:
	CGO_ENABLED=1 go test -race -count=1 -p 2 -parallel 4 -timeout 30m $(RACE_PACKAGES)

# Rewrites docs/flags.md from the commands' definitions.
docs:
	go test ./cmd/outrider -run TestFlagReference -update

lint: $(GOLANGCI_LINT)
	$(GOLANGCI_LINT) run --timeout 15m ./...

$(GOLANGCI_LINT):
	GOBIN=$(CURDIR)/bin go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)
	mv bin/golangci-lint $@

bench: build
	bin/outrider bench $(ARGS)

dist:
	.ci/dist $(VERSION) $(PLATFORMS)

# Breaks the Compose deployment under load. FAULTS is a regular expression that picks some by name.
chaos:
	go test -tags chaos -count=1 -v -timeout 45m ./internal/e2e/chaos -faults '$(FAULTS)'

chaos-short:
	go test -tags chaos -count=1 -v -timeout 20m ./internal/e2e/chaos -short

# The last commit that stored format 1.
FORMAT_1_COMMIT := 3078b82
FORMAT_1 := bin/outrider-$(FORMAT_1_COMMIT)

# Upgrades installations that the real earlier binary has run. It needs the git history.
upgrade: $(FORMAT_1)
	go test -tags upgrade -count=1 -v -parallel 1 -timeout 30m ./internal/e2e/upgrade -old $(CURDIR)/$(FORMAT_1) $(ARGS)

$(FORMAT_1):
	@source=$$(mktemp -d); \
	git archive $(FORMAT_1_COMMIT) | tar -x -C $$source && go build -C $$source -o $(CURDIR)/$@ ./cmd/outrider; status=$$?; \
	rm -rf $$source; exit $$status

# The tests of which NATS servers are supported use these.
OLD_SERVERS := $(foreach version,2.11.9 2.12.4 2.14.0,bin/nats-v$(version)/nats-server)

old-servers: $(OLD_SERVERS)

bin/nats-v%/nats-server:
	GOBIN=$(CURDIR)/$(@D) go install github.com/nats-io/nats-server/v2@v$*

# The test of the Kubernetes manifests uses it.
kustomize: $(KUSTOMIZE)

$(KUSTOMIZE):
	GOBIN=$(CURDIR)/bin go install sigs.k8s.io/kustomize/kustomize/v5@$(KUSTOMIZE_VERSION)
	mv bin/kustomize $@
