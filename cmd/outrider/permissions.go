package main

import (
	"encoding/json"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

type permissionsCmd struct {
	NATSDomain string `name:"nats-domain" placeholder:"NAME" help:"The hub's JetStream domain. Needed for the user of a leaf node, and harmless for a direct one."`
	JSON       bool   `name:"json" help:"Write the lists as JSON, for tools that issue JWTs."`

	Region   regionPermissionsCmd   `cmd:"" help:"For the dispatchers of one region, or their leaf node."`
	Relay    relayPermissionsCmd    `cmd:"" help:"For relays, or their leaf node."`
	Producer producerPermissionsCmd `cmd:"" help:"For a service that publishes events over NATS, or its leaf node."`
	Exports  exportsCmd             `cmd:"" help:"For the hub's account: what it lets the accounts of relays and producers send to."`
	Imports  importsCmd             `cmd:"" help:"For the account of relays, or of producers: what it takes from the hub's."`
}

var (
	subjectToken  = regexp.MustCompile(`^[A-Za-z0-9_-]+$`)
	subjectPrefix = regexp.MustCompile(`^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*$`)
)

func (c *permissionsCmd) Validate() error {
	if c.NATSDomain != "" && !subjectToken.MatchString(c.NATSDomain) {
		return config.Usagef("--nats-domain: %q is not letters, digits, hyphens and underscores, such as hub", c.NATSDomain)
	}
	return nil
}

type regionPermissionsCmd struct {
	Name string `arg:"" help:"The region's name."`
}

func (r regionPermissionsCmd) Run(c *permissionsCmd, stdout io.Writer) error {
	if err := model.CheckRegion(r.Name); err != nil {
		return config.Usagef("%w", err)
	}
	return c.write(stdout, "the dispatchers of region "+r.Name, broker.RegionPermissions(r.Name, c.NATSDomain))
}

type relayPermissionsCmd struct{}

func (relayPermissionsCmd) Run(c *permissionsCmd, stdout io.Writer) error {
	return c.write(stdout, "relays", broker.RelayPermissions(c.NATSDomain))
}

type producerPermissionsCmd struct {
	Tenants []string `arg:"" optional:"" name:"tenant" help:"The tenants that it may publish for. Default: all."`
	Inbox   string   `default:"_INBOX" placeholder:"PREFIX" help:"The inbox prefix of its client. Producers that share one can see each other's acknowledgements."`
}

func (r producerPermissionsCmd) Run(c *permissionsCmd, stdout io.Writer) error {
	// Outrider's own subjects and inboxes carry other tenants' events.
	first, _, _ := strings.Cut(r.Inbox, ".")
	if !subjectPrefix.MatchString(r.Inbox) || first == "outrider" || first == broker.InboxRoot {
		return config.Usagef("--inbox: %q is not a prefix of the producer's own, such as _INBOX_billing", r.Inbox)
	}
	tenants := r.Tenants
	for _, tenant := range tenants {
		if err := envelope.CheckTenant(tenant); err != nil {
			return config.Usagef("%w", err)
		}
		if slices.Contains(strings.Split(tenant, "."), "") {
			return config.Usagef("tenant %q cannot be part of a NATS subject; publish its events over HTTP", tenant)
		}
	}
	if len(tenants) == 0 {
		tenants = []string{">"}
	}
	var all stream.Permissions
	for _, tenant := range tenants {
		p := broker.ProducerPermissions(tenant, r.Inbox)
		all.Publish, all.Subscribe = append(all.Publish, p.Publish...), p.Subscribe
	}
	return c.write(stdout, "a producer", all)
}

func (c *permissionsCmd) write(w io.Writer, whom string, p stream.Permissions) error {
	if c.JSON {
		return jsonEncoder(w).Encode(struct {
			Publish   []string `json:"publish"`
			Subscribe []string `json:"subscribe"`
		}{p.Publish, p.Subscribe})
	}
	var text strings.Builder
	fmt.Fprintf(&text, "# NATS permissions for %s, by outrider %s. Include this file in their user's block.\npermissions {\n", whom, buildVersion())
	list := func(verb string, subjects []string) {
		fmt.Fprintf(&text, "  %s {\n    allow: [\n", verb)
		for _, subject := range subjects {
			fmt.Fprintf(&text, "      %s\n", strconv.Quote(subject))
		}
		text.WriteString("    ]\n  }\n")
	}
	list("publish", p.Publish)
	list("subscribe", p.Subscribe)
	_, err := fmt.Fprintln(w, text.String()+"}")
	return err
}

func jsonEncoder(w io.Writer) *json.Encoder {
	out := json.NewEncoder(w)
	out.SetEscapeHTML(false)
	out.SetIndent("", "  ")
	return out
}
