version: 2
updates:
  - package-ecosystem: gomod
    directory: /
    schedule:
      interval: weekly
    groups:
      # The server stores the data, so its updates are reviewed by themselves.
      libraries:
        patterns: ["*"]
        exclude-patterns: ["github.com/nats-io/*"]
  - package-ecosystem: github-actions
    directory: /
    schedule:
      interval: monthly
