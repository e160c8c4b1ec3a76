version: "2"

run:
  build-tags: [upgrade, chaos]

linters:
  default: standard
  enable:
    - bodyclose
    - depguard
    - errorlint
    - misspell
    - nolintlint
    - rowserrcheck
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
    errcheck:
      # Closing what was only read, and printing to a terminal, have no useful failure.
      exclude-functions:
        - (io.Closer).Close
        - (io.ReadCloser).Close
        - (net.Conn).Close
        - (net.Listener).Close
        - (*database/sql.Rows).Close
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    # The import table of docs/architecture.md. Tests may import what they need.
    depguard:
      rules:
        leaves:
          list-mode: lax
          files: ["${base-path}/envelope/*.go", "${base-path}/envelope/signature/**", "${base-path}/egress/**", "${base-path}/internal/keyedsem/**", "${base-path}/internal/smtp/**", "!$test"]
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: this package imports nothing of ours }
            - { pkg: github.com/nats-io, desc: this package works without NATS }
        config:
          list-mode: lax
          files: ["${base-path}/internal/config/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/egress$
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "config imports only egress" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        httpserver:
          list-mode: lax
          files: ["${base-path}/internal/httpserver/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/internal/config$
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "httpserver imports only config" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        ops:
          list-mode: lax
          files: ["${base-path}/internal/ops/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/internal/httpserver$
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "ops imports only httpserver" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        memory:
          list-mode: lax
          files: ["${base-path}/internal/memory/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/internal/retry$
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "memory imports only retry" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        datadir:
          list-mode: lax
          files: ["${base-path}/internal/datadir/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/internal/config$
            - github.com/outrider-webhooks/outrider/internal/model$
            - github.com/outrider-webhooks/outrider/internal/registry$
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "datadir imports only config, model and registry" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        proxyaccess:
          list-mode: lax
          files: ["${base-path}/internal/proxyaccess/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/egress$
            - github.com/outrider-webhooks/outrider/internal/config$
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "proxyaccess imports only egress and config" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        outbox-command:
          list-mode: lax
          files: ["${base-path}/internal/cli/outbox/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/relay$
            - github.com/outrider-webhooks/outrider/internal/config$
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "the outbox command imports only relay and config" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        kits:
          list-mode: lax
          files: ["${base-path}/envelope/receiver/**", "${base-path}/relay/outbox/**", "!$test"]
          allow: [github.com/outrider-webhooks/outrider/envelope]
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: a kit imports only envelope }
            - { pkg: github.com/nats-io, desc: a kit works without NATS }
        retry:
          list-mode: lax
          files: ["${base-path}/internal/retry/**", "!$test"]
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "retry imports nothing of ours" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        model:
          list-mode: lax
          files: ["${base-path}/internal/model/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/envelope$
            - github.com/outrider-webhooks/outrider/envelope/signature$
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "model imports only envelope and its signatures" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        expr:
          list-mode: lax
          files: ["${base-path}/internal/expr/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/internal/keyedsem
            - github.com/outrider-webhooks/outrider/internal/retry
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "expr imports only keyedsem and retry" }
            - { pkg: github.com/nats-io, desc: this package works without NATS }
        stream:
          list-mode: lax
          files: ["${base-path}/internal/stream/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/internal/retry
            - github.com/outrider-webhooks/outrider/internal/model
            - github.com/outrider-webhooks/outrider/internal/stream$
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "stream imports only retry and model" }
        lease:
          list-mode: lax
          files: ["${base-path}/internal/lease/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/internal/model
            - github.com/outrider-webhooks/outrider/internal/stream$
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "lease imports only model and stream" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        broker:
          list-mode: lax
          files: ["${base-path}/internal/broker/*.go", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/envelope$
            - github.com/outrider-webhooks/outrider/internal/retry
            - github.com/outrider-webhooks/outrider/internal/model
            - github.com/outrider-webhooks/outrider/internal/stream$
            - github.com/outrider-webhooks/outrider/internal/lease
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "the broker imports only envelope and the layers below it" }
        relay:
          list-mode: lax
          files: ["${base-path}/relay/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/envelope$
            - github.com/outrider-webhooks/outrider/relay
            - github.com/outrider-webhooks/outrider/internal/retry
            - github.com/outrider-webhooks/outrider/internal/model
            - github.com/outrider-webhooks/outrider/internal/stream$
            - github.com/outrider-webhooks/outrider/internal/lease
            - github.com/outrider-webhooks/outrider/internal/broker$
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "the relay imports only envelope and the broker with its layers" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        dispatcher:
          list-mode: lax
          files: ["${base-path}/dispatcher/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/dispatcher
            - github.com/outrider-webhooks/outrider/internal/expr
            - github.com/outrider-webhooks/outrider/envelope
            - github.com/outrider-webhooks/outrider/egress
            - github.com/outrider-webhooks/outrider/internal/retry
            - github.com/outrider-webhooks/outrider/internal/model
            - github.com/outrider-webhooks/outrider/internal/stream$
            - github.com/outrider-webhooks/outrider/internal/lease
            - github.com/outrider-webhooks/outrider/internal/broker$
            - github.com/outrider-webhooks/outrider/internal/registry
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "the dispatcher imports only envelope, egress, expr, registry and the broker with its layers" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        send:
          list-mode: lax
          files: ["${base-path}/dispatcher/internal/send/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/envelope
            - github.com/outrider-webhooks/outrider/egress
            - github.com/outrider-webhooks/outrider/internal/retry
            - github.com/outrider-webhooks/outrider/internal/model
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "send works without NATS" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        stores:
          list-mode: lax
          files: ["${base-path}/internal/registry/**", "${base-path}/internal/history/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/internal/retry
            - github.com/outrider-webhooks/outrider/internal/model
            - github.com/outrider-webhooks/outrider/internal/stream$
            - github.com/outrider-webhooks/outrider/internal/lease
            - github.com/outrider-webhooks/outrider/internal/broker$
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "registry and history import only the broker with its layers" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        router:
          list-mode: lax
          files: ["${base-path}/internal/router/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/internal/expr
            - github.com/outrider-webhooks/outrider/envelope$
            - github.com/outrider-webhooks/outrider/internal/retry
            - github.com/outrider-webhooks/outrider/internal/model
            - github.com/outrider-webhooks/outrider/internal/stream$
            - github.com/outrider-webhooks/outrider/internal/lease
            - github.com/outrider-webhooks/outrider/internal/broker$
            - github.com/outrider-webhooks/outrider/internal/registry
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "the router imports only envelope, expr, registry and the broker with its layers" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        scrub:
          list-mode: lax
          files: ["${base-path}/internal/scrub/**", "${base-path}/internal/doctor/**", "!$test"]
          deny:
            - { pkg: github.com/outrider-webhooks/outrider/internal/service, desc: this package works below the service }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        service:
          list-mode: lax
          files: ["${base-path}/internal/service/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/internal/expr
            - github.com/outrider-webhooks/outrider/envelope
            - github.com/outrider-webhooks/outrider/egress
            - github.com/outrider-webhooks/outrider/internal/api/wire
            - github.com/outrider-webhooks/outrider/internal/broker$
            - github.com/outrider-webhooks/outrider/internal/config
            - github.com/outrider-webhooks/outrider/internal/history
            - github.com/outrider-webhooks/outrider/internal/keyedsem
            - github.com/outrider-webhooks/outrider/internal/lease
            - github.com/outrider-webhooks/outrider/internal/model
            - github.com/outrider-webhooks/outrider/internal/registry
            - github.com/outrider-webhooks/outrider/internal/retry
            - github.com/outrider-webhooks/outrider/internal/stream$
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "the service imports none of the HTTP layers over it: api, portal, websub, handshake, web" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
            - { pkg: net/http, desc: the service knows nothing of HTTP }
        api:
          list-mode: lax
          files: ["${base-path}/internal/api/*.go", "${base-path}/internal/portal/**", "${base-path}/internal/svix/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/envelope$
            - github.com/outrider-webhooks/outrider/internal/api/wire
            - github.com/outrider-webhooks/outrider/internal/config
            - github.com/outrider-webhooks/outrider/internal/model
            - github.com/outrider-webhooks/outrider/internal/registry
            - github.com/outrider-webhooks/outrider/internal/service
            - github.com/outrider-webhooks/outrider/internal/web$
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "the APIs and the portal reach the stores only through the service, and not each other" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        web:
          list-mode: lax
          files: ["${base-path}/internal/web/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/internal/service
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "web imports only service" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        wire:
          list-mode: lax
          files: ["${base-path}/internal/api/wire/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/internal/config
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "wire imports only config" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        handshake:
          list-mode: lax
          files: ["${base-path}/internal/handshake/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/internal/broker$
            - github.com/outrider-webhooks/outrider/internal/model
            - github.com/outrider-webhooks/outrider/internal/registry
            - github.com/outrider-webhooks/outrider/internal/retry
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "the handshake imports only retry, model, broker and registry" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }
        websub:
          list-mode: lax
          files: ["${base-path}/internal/websub/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/egress
            - github.com/outrider-webhooks/outrider/internal/api/wire
            - github.com/outrider-webhooks/outrider/internal/broker$
            - github.com/outrider-webhooks/outrider/internal/keyedsem
            - github.com/outrider-webhooks/outrider/internal/model
            - github.com/outrider-webhooks/outrider/internal/registry
            - github.com/outrider-webhooks/outrider/internal/retry
            - github.com/outrider-webhooks/outrider/internal/service
            - github.com/outrider-webhooks/outrider/internal/web$
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "WebSub imports neither the API nor the portal" }
            - { pkg: github.com/nats-io, desc: this package does not use the NATS client itself }

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
