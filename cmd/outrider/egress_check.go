package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"net/url"
	"strings"

	"github.com/outrider-webhooks/outrider/egress"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/httpserver"
)

type egressCheckCmd struct {
	Host   string `arg:"" help:"HOST, HOST:PORT or a URL. The port defaults to 443."`
	Client string `default:"default" env:"-" help:"Judge as this client of the policy file."`
	JSON   bool   `name:"json" help:"Print JSON."`
}

func (k *egressCheckCmd) Run(ctx context.Context, c *egressCmd, stdout io.Writer) error {
	hostport, err := hostPortOf(k.Host)
	if err != nil {
		return err
	}
	// Only the policy file is read, so whoever reviews it needs no tokens or keys.
	var cfg egress.ProxyConfig
	if c.PolicyFile != "" {
		file, err := config.ReadPolicyFile(c.PolicyFile)
		if err != nil {
			return config.Usagef("--policy-file: %w", err)
		}
		cfg.Access = egress.Access{Deny: file.Deny, Clients: file.Clients}
	}
	for _, listen := range []string{c.Listen, c.MetricsListen} {
		if own, ok := httpserver.ListenAddr(listen); ok {
			cfg.Listeners = append(cfg.Listeners, own)
		}
	}
	proxy, err := c.newProxy(cfg)
	if err != nil {
		return err
	}
	e, err := proxy.Explain(ctx, k.Client, hostport)
	if err != nil {
		var names []string
		for _, client := range cfg.Access.Clients {
			names = append(names, client.Name)
		}
		return config.Usagef("%w; give --client one of: %s", err, cmp.Or(strings.Join(names, ", "), egress.DefaultClient))
	}

	if k.JSON {
		err = json.NewEncoder(stdout).Encode(e)
	} else {
		_, err = fmt.Fprintf(stdout, "%s (%s): %s\n", e.Decision, e.Reason, e.Detail)
		for _, addr := range e.Addresses {
			fmt.Fprintln(stdout, "  address", addr)
		}
	}
	if err == nil && !e.Allowed() {
		err = errors.New("the proxy would not connect")
	}
	return err
}

// hostPortOf turns what people paste into the target that a dispatcher would ask for.
func hostPortOf(text string) (string, error) {
	if _, err := netip.ParseAddr(text); err == nil {
		return net.JoinHostPort(text, "443"), nil
	}
	if !strings.Contains(text, "://") {
		text = "https://" + text
	}
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" {
		return "", config.Usagef("expected a host such as example.com, example.com:8443 or https://example.com/hook")
	}
	port := "443"
	if u.Scheme == "http" {
		port = "80"
	}
	return net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), port)), nil
}
