version: "2"

run:
  build-tags: [chaos]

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
          files: ["${base-path}/envelope/*.go", "${base-path}/envelope/signature/**", "${base-path}/egress/**", "!$test"]
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: this package imports nothing of ours }
            - { pkg: github.com/nats-io, desc: this package works without NATS }
        kits:
          list-mode: lax
          files: ["${base-path}/envelope/receiver/**", "${base-path}/relay/outbox/**", "!$test"]
          allow: [github.com/outrider-webhooks/outrider/envelope]
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: a kit imports only envelope }
            - { pkg: github.com/nats-io, desc: a kit works without NATS }
        relay:
          list-mode: lax
          files: ["${base-path}/relay/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/envelope$
            - github.com/outrider-webhooks/outrider/relay
            - github.com/outrider-webhooks/outrider/internal/broker
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: the relay imports only envelope and broker }
        dispatcher:
          list-mode: lax
          files: ["${base-path}/dispatcher/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/dispatcher
            - github.com/outrider-webhooks/outrider/envelope
            - github.com/outrider-webhooks/outrider/egress
            - github.com/outrider-webhooks/outrider/internal/broker
            - github.com/outrider-webhooks/outrider/internal/registry
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "the dispatcher imports only envelope, egress, broker and registry" }
        broker:
          list-mode: lax
          files: ["${base-path}/internal/broker/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/envelope$
            - github.com/outrider-webhooks/outrider/internal/broker
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: the broker imports only envelope }
        stores:
          list-mode: lax
          files: ["${base-path}/internal/registry/**", "${base-path}/internal/history/**", "!$test"]
          allow: [github.com/outrider-webhooks/outrider/internal/broker]
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: registry and history import only broker }
        router:
          list-mode: lax
          files: ["${base-path}/internal/router/**", "!$test"]
          allow:
            - github.com/outrider-webhooks/outrider/envelope$
            - github.com/outrider-webhooks/outrider/internal/broker
            - github.com/outrider-webhooks/outrider/internal/registry
          deny:
            - { pkg: github.com/outrider-webhooks/outrider, desc: "the router imports only envelope, broker and registry" }

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
