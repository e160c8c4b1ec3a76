package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/broker"
)

// accountService is a service, with the account that may import it or the one that exports it.
type accountService struct {
	broker.Service
	Account string `json:"account"`
}

type exportsCmd struct {
	Relays    string `default:"RELAY" placeholder:"ACCOUNT" help:"The account of the relays."`
	Producers string `default:"PRODUCER" placeholder:"ACCOUNT" help:"The account of the producers."`
}

func (e exportsCmd) Run(c *permissionsCmd, stdout io.Writer) error {
	exports := append(withAccount(broker.RelayServices(""), e.Relays), withAccount(broker.ProducerServices(), e.Producers)...)
	return c.writeServices(stdout, "exports", exports, func(s accountService) string {
		return fmt.Sprintf("{service: %q, accounts: [%q]}", s.Subject, s.Account)
	})
}

type importsCmd struct {
	Kind string `arg:"" enum:"relay,producer" help:"relay or producer."`
	Hub  string `default:"OUTRIDER" placeholder:"ACCOUNT" help:"The hub's account."`
}

func (i importsCmd) Run(c *permissionsCmd, stdout io.Writer) error {
	services := broker.ProducerServices()
	if i.Kind == "relay" {
		services = broker.RelayServices(c.NATSDomain)
	}
	return c.writeServices(stdout, "imports", withAccount(services, i.Hub), func(s accountService) string {
		to := ""
		if s.To != "" {
			to = fmt.Sprintf(", to: %q", s.To)
		}
		return fmt.Sprintf("{service: {account: %q, subject: %q}%s}", s.Account, s.Subject, to)
	})
}

func withAccount(services []broker.Service, account string) []accountService {
	all := make([]accountService, len(services))
	for i, s := range services {
		all[i] = accountService{s, account}
	}
	return all
}

func (c *permissionsCmd) writeServices(w io.Writer, key string, services []accountService, line func(accountService) string) error {
	if c.JSON {
		return jsonEncoder(w).Encode(services)
	}
	var text strings.Builder
	fmt.Fprintf(&text, "# By outrider %s. Include this file in the account's block.\n%s: [\n", buildVersion(), key)
	for _, s := range services {
		fmt.Fprintf(&text, "  %s\n", line(s))
	}
	_, err := fmt.Fprintln(w, text.String()+"]")
	return err
}
