package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/outrider-webhooks/outrider/egress"
	"github.com/outrider-webhooks/outrider/internal/config"
)

// accessFlags say who may use the proxy. The token has the name that dispatchers know it by, so
// one variable serves both sides.
type accessFlags struct {
	EgressToken []string `secret:"" sep:"none" group:"Clients" placeholder:"TOKEN" help:"Token that admits the default client. Repeatable, for rotation."`
	PolicyFile  string   `group:"Clients" placeholder:"FILE" help:"YAML file of clients and their host lists."`
	TLSCert     string   `name:"tls-cert" group:"Clients" placeholder:"FILE" help:"The proxy's certificate (PEM); turns TLS on."`
	TLSKey      string   `name:"tls-key" group:"Clients" placeholder:"FILE" help:"Private key (PEM) of --tls-cert."`
	ClientCA    string   `name:"client-ca" group:"Clients" placeholder:"FILE" help:"CA certificates (PEM) that sign clients' certificates; turns mutual TLS on."`
}

// accessPoll is how often the files are compared with what was loaded. Polling their content also
// sees an editor's rename and a Kubernetes volume's swapped link.
const accessPoll = 500 * time.Millisecond

// accessFiles keeps the proxy's access rules in step with the files they come from.
type accessFiles struct {
	flags  accessFlags
	log    *slog.Logger
	stale  prometheus.Gauge
	loaded fileHashes // every file that the last load touched, as it was just before
}

type fileHashes map[string][sha256.Size]byte

func (h fileHashes) note(path string) string {
	text, _ := config.ReadText(path) // an unreadable file counts as empty; load reports it
	h[path] = sha256.Sum256([]byte(text))
	return path
}

func newAccessFiles(flags accessFlags, registerer prometheus.Registerer, log *slog.Logger) *accessFiles {
	stale := prometheus.NewGauge(prometheus.GaugeOpts{
		Name: "outrider_egress_reload_failed", Help: "1 while the files on disk are refused and the proxy keeps older rules.",
	})
	registerer.MustRegister(stale)
	return &accessFiles{flags: flags, log: log, stale: stale}
}

func (a *accessFiles) load() (access egress.Access, err error) {
	f, seen := a.flags, fileHashes{}
	a.loaded = seen
	if f.PolicyFile != "" {
		file, err := config.ReadPolicyFile(seen.note(f.PolicyFile))
		if err != nil {
			return access, fmt.Errorf("--policy-file: %w", err)
		}
		access.Deny, access.Clients = file.Deny, file.Clients
		for i, client := range access.Clients {
			if path, ok := file.TokenFiles[client.Name]; ok {
				if access.Clients[i].Tokens, err = config.ReadSecrets(seen.note(path)); err != nil {
					return access, fmt.Errorf("token_file of client %q: %w", client.Name, err)
				}
			}
		}
	}
	if len(f.EgressToken) > 0 {
		if access.Clients == nil {
			access.Clients = []egress.Client{{Name: egress.DefaultClient}}
		}
		i := slices.IndexFunc(access.Clients, func(c egress.Client) bool { return strings.EqualFold(c.Name, egress.DefaultClient) })
		if i < 0 {
			return access, fmt.Errorf("--egress-token admits the client %q, which %s does not list; add it there, or drop the flag", egress.DefaultClient, f.PolicyFile)
		}
		access.Clients[i].Tokens = append(access.Clients[i].Tokens, f.EgressToken...)
	}
	if (f.TLSCert == "") != (f.TLSKey == "") {
		return access, errors.New("--tls-cert and --tls-key go together; give both")
	}
	if f.TLSCert != "" {
		if access.Certificate, err = config.ReadKeyPair(seen.note(f.TLSCert), seen.note(f.TLSKey)); err != nil {
			return access, fmt.Errorf("--tls-cert: %w", err)
		}
	}
	if f.ClientCA != "" {
		if access.ClientCAs, err = config.ReadCertPool(seen.note(f.ClientCA)); err != nil {
			return access, fmt.Errorf("--client-ca: %w", err)
		}
	}
	return access, nil
}

// watch reloads on a hang-up, and when the files have changed and then held still for one poll,
// so that one still being written is not taken for the whole.
func (a *accessFiles) watch(ctx context.Context, hangups <-chan os.Signal, apply func(egress.Access) error) {
	ticker := time.NewTicker(accessPoll)
	defer ticker.Stop()
	var previous fileHashes
	for {
		select {
		case <-ctx.Done():
			return
		case <-hangups:
			a.reload(apply)
		case <-ticker.C:
			current := fileHashes{}
			for path := range a.loaded {
				current.note(path)
			}
			if !maps.Equal(current, a.loaded) && maps.Equal(current, previous) {
				a.reload(apply)
			}
			previous = current
		}
	}
}

func (a *accessFiles) reload(apply func(egress.Access) error) {
	access, err := a.load()
	if err == nil {
		err = apply(access)
	}
	if err != nil {
		a.stale.Set(1)
		a.log.Error("reload failed; keeping the old policy and certificates", "error", err)
		return
	}
	a.stale.Set(0)
	a.log.Info("reloaded the policy and certificates")
}
