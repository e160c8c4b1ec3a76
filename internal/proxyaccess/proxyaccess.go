// Package proxyaccess loads the egress proxy's clients, host lists and certificates from their files,
// and reloads them when the files change.
package proxyaccess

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

// Config names the sources of the rules. Each field holds the value of the flag of the same name, and may be empty.
type Config struct {
	EgressToken []string
	PolicyFile  string
	TLSCert     string
	TLSKey      string
	ClientCA    string
}

// pollInterval is how often the files are compared with what was loaded. Polling their content also
// sees an editor's rename and a Kubernetes volume's swapped link.
const pollInterval = 500 * time.Millisecond

// Loader reads the rules. Call Load and then Watch, from one goroutine at a time.
type Loader struct {
	cfg          Config
	log          *slog.Logger
	reloadFailed prometheus.Gauge
	loaded       fileHashes // every file that the last Load touched, as it was just before
}

// fileHashes holds a hash of each file's content, by its path.
type fileHashes map[string][sha256.Size]byte

func (h fileHashes) add(path string) {
	text, _ := config.ReadText(path) // an unreadable file counts as empty; Load reports it
	h[path] = sha256.Sum256([]byte(text))
}

// New returns a loader, and registers its metric.
func New(cfg Config, metrics prometheus.Registerer, log *slog.Logger) *Loader {
	reloadFailed := prometheus.NewGauge(prometheus.GaugeOpts{
		Name: "outrider_egress_reload_failed", Help: "1 while the files on disk are refused and the proxy keeps older rules.",
	})
	metrics.MustRegister(reloadFailed)
	return &Loader{cfg: cfg, log: log, reloadFailed: reloadFailed}
}

// Load reads the files as they are now.
func (l *Loader) Load() (egress.Access, error) {
	l.loaded = fileHashes{}
	var access egress.Access
	if err := l.loadPolicy(&access); err != nil {
		return access, err
	}
	if err := l.addDefaultTokens(&access); err != nil {
		return access, err
	}
	err := l.loadTLS(&access)
	return access, err
}

func (l *Loader) loadPolicy(access *egress.Access) error {
	if l.cfg.PolicyFile == "" {
		return nil
	}
	l.loaded.add(l.cfg.PolicyFile)
	file, err := config.ReadPolicyFile(l.cfg.PolicyFile)
	if err != nil {
		return fmt.Errorf("--policy-file: %w", err)
	}
	access.Deny = file.Deny
	access.Clients = file.Clients
	for i, client := range access.Clients {
		path, ok := file.TokenFiles[client.Name]
		if !ok {
			continue
		}
		l.loaded.add(path)
		access.Clients[i].Tokens, err = config.ReadSecrets(path)
		if err != nil {
			return fmt.Errorf("token_file of client %q: %w", client.Name, err)
		}
	}
	return nil
}

func (l *Loader) addDefaultTokens(access *egress.Access) error {
	if len(l.cfg.EgressToken) == 0 {
		return nil
	}
	if access.Clients == nil {
		access.Clients = []egress.Client{{Name: egress.DefaultClient}}
	}
	i := slices.IndexFunc(access.Clients, func(c egress.Client) bool { return strings.EqualFold(c.Name, egress.DefaultClient) })
	if i < 0 {
		return fmt.Errorf("--egress-token admits the client %q, which %s does not list; add it there, or drop the flag", egress.DefaultClient, l.cfg.PolicyFile)
	}
	access.Clients[i].Tokens = append(access.Clients[i].Tokens, l.cfg.EgressToken...)
	return nil
}

func (l *Loader) loadTLS(access *egress.Access) error {
	if (l.cfg.TLSCert == "") != (l.cfg.TLSKey == "") {
		return errors.New("--tls-cert and --tls-key go together; give both")
	}
	var err error
	if l.cfg.TLSCert != "" {
		l.loaded.add(l.cfg.TLSCert)
		l.loaded.add(l.cfg.TLSKey)
		access.Certificate, err = config.ReadKeyPair(l.cfg.TLSCert, l.cfg.TLSKey)
		if err != nil {
			return fmt.Errorf("--tls-cert: %w", err)
		}
	}
	if l.cfg.ClientCA != "" {
		l.loaded.add(l.cfg.ClientCA)
		access.ClientCAs, err = config.ReadCertPool(l.cfg.ClientCA)
		if err != nil {
			return fmt.Errorf("--client-ca: %w", err)
		}
	}
	return nil
}

// Watch passes fresh rules to apply until ctx ends. It reloads on a hang-up, and when the files have
// changed and then stayed the same for one poll, so that a half-written file is not loaded.
func (l *Loader) Watch(ctx context.Context, hangups <-chan os.Signal, apply func(egress.Access) error) {
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	var previous fileHashes
	for {
		select {
		case <-ctx.Done():
			return
		case <-hangups:
			l.reload(apply)
		case <-ticker.C:
			current := fileHashes{}
			for path := range l.loaded {
				current.add(path)
			}
			if !maps.Equal(current, l.loaded) && maps.Equal(current, previous) {
				l.reload(apply)
			}
			previous = current
		}
	}
}

func (l *Loader) reload(apply func(egress.Access) error) {
	access, err := l.Load()
	if err == nil {
		err = apply(access)
	}
	if err != nil {
		l.reloadFailed.Set(1)
		l.log.Error("reload failed; keeping the old policy and certificates", "error", err)
		return
	}
	l.reloadFailed.Set(0)
	l.log.Info("reloaded the policy and certificates")
}
