package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"github.com/alecthomas/kong"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/cli/client"
	"github.com/outrider-webhooks/outrider/internal/config"
)

const (
	defaultURL     = "http://127.0.0.1:8080"
	defaultDataDir = "outrider-data"
)

// Connection is the flags of every command that calls the API.
type Connection struct {
	URL     string `name:"url" group:"Connection" default:"http://127.0.0.1:8080" placeholder:"URL" help:"Address of the hub."`
	Token   string `group:"Connection" secret:"" placeholder:"TOKEN" help:"API token. Default: the admin token in --data-dir."`
	Tenant  string `group:"Connection" short:"t" placeholder:"NAME" help:"Whose endpoints, events and deliveries. Default: the owner of the id that is given, or the only tenant that has endpoints."`
	DataDir string `group:"Connection" placeholder:"DIR" help:"Data directory of a server on this machine, for its admin token. Default: outrider-data, with the default --url."`
	HubCA   string `name:"hub-ca" group:"Connection" placeholder:"FILE" help:"Trust these certificates (PEM) for an https --url, instead of the system's."`
	JSON    bool   `group:"Connection" help:"Print the API's JSON, for scripts."`
}

// session is one run of a client command.
type session struct {
	Connection
	*printer
	api *client.Client
	// typed is the names of the flags on the command line.
	typed []string
	ids   namedIDs
}

// ProvideSession is called by kong for a Run method that takes a session.
func (c *Connection) ProvideSession(command *kong.Context) (*session, error) {
	base, err := hubURL(c.URL)
	if err != nil {
		return nil, err
	}
	token, err := c.token(base)
	if err != nil {
		return nil, err
	}
	var secure *tls.Config
	if c.HubCA != "" {
		roots, err := config.ReadCertPool(c.HubCA)
		if err != nil {
			return nil, config.Usagef("--hub-ca: %w", err)
		}
		secure = &tls.Config{RootCAs: roots}
	}
	s := &session{Connection: *c, printer: &printer{out: command.Stdout, notes: command.Stderr, json: c.JSON}, api: client.New(base.String(), token, secure)}
	s.URL = base.String()
	s.ids = namedIDsOf(command)
	for _, step := range command.Path {
		if step.Flag != nil && !step.Resolved {
			s.typed = append(s.typed, step.Flag.Name)
		}
	}
	return s, nil
}

// hubURL takes an address as people paste it: without a scheme, or with a final slash or /v1.
func hubURL(text string) (*url.URL, error) {
	text = strings.TrimSpace(text)
	if !strings.Contains(text, "://") {
		text = "http://" + text
	}
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https" || u.User != nil || u.RawQuery+u.Fragment != "" {
		return nil, config.Usagef("--url is not a hub's address; write it like %s, without a password or a query", defaultURL)
	}
	u.Path, u.RawPath = strings.TrimSuffix(strings.TrimRight(u.Path, "/"), "/v1"), ""
	return u, nil
}

// token falls back on a local server's admin token, which it never offers to another machine.
func (c *Connection) token(hub *url.URL) (string, error) {
	token := strings.TrimSpace(c.Token)
	if token == "" {
		addr, _ := netip.ParseAddr(hub.Hostname())
		local := addr.IsLoopback() || hub.Hostname() == "localhost"
		if !local || c.DataDir == "" && hub.String() != defaultURL {
			return "", config.Usagef("give a token for %s with --token, --token-file or OUTRIDER_TOKEN", hub)
		}
		path := filepath.Join(cmp.Or(c.DataDir, defaultDataDir), "admin-token")
		text, err := config.ReadText(path)
		if errors.Is(err, fs.ErrNotExist) {
			return "", config.Usagef(`there is no token, and no %s; give --token, or --data-dir of a running "outrider serve"`, path)
		} else if err != nil {
			return "", config.Usagef("cannot read the admin token: %w; give --token", err)
		}
		token = strings.TrimSpace(text)
	}
	if strings.ContainsFunc(token, unicode.IsControl) {
		return "", config.Usagef("the token has a line break or another control character; give one token, on one line")
	}
	return strings.TrimPrefix(token, "Bearer "), nil
}

// needTenant requires the tenant to be named. Commands that create something use it, so that they never
// guess the owner.
func (s *session) needTenant() error {
	if s.Tenant == "" {
		return config.Usagef("say whose it is with --tenant NAME or OUTRIDER_TENANT; a tenant needs no creating")
	}
	if envelope.CheckTenant(s.Tenant) != nil {
		return config.Usagef("--tenant: %.140q is not a tenant's name; use 1 to 128 of A-Z a-z 0-9 _ . : @ -", s.Tenant)
	}
	return nil
}

const systemTenant = "_system"

// tenantSession is a session whose tenant is known.
type tenantSession struct{ *session }

// ProvideTenantSession is called by kong for a Run method that takes a tenantSession.
func (c *Connection) ProvideTenantSession(ctx context.Context, command *kong.Context) (tenantSession, error) {
	s, err := c.ProvideSession(command)
	if err != nil {
		return tenantSession{}, err
	}
	return tenantSession{s}, s.findTenant(ctx)
}

// path is a route of the tenant.
func (s *session) path(segments ...string) string {
	return client.Path(append([]string{"tenants", s.Tenant}, segments...)...)
}

// suggest writes a command that can be pasted. It repeats the connection's flags, but never the token.
func (s *session) suggest(format string, args ...any) string {
	command := "outrider " + fmt.Sprintf(format, args...)
	for _, flag := range [][2]string{{"tenant", s.Tenant}, {"url", s.URL}, {"data-dir", s.DataDir}} {
		if slices.Contains(s.typed, flag[0]) && !strings.Contains(command, " --"+flag[0]+" ") {
			command += " --" + flag[0] + " " + shellQuote(flag[1])
		}
	}
	return command
}

func shellQuote(word string) string {
	if word != "" && strings.Trim(word, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_.:@/=,+-") == "" {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
