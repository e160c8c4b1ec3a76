package main

import (
	"crypto/tls"
	"log/slog"

	"github.com/alecthomas/kong"
	"github.com/nats-io/nats.go"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/config"
)

// NATSFlags are embedded by every command that connects to NATS.
type NATSFlags struct {
	NATSURL      string `name:"nats-url" secret:"" group:"NATS" placeholder:"URL" help:"NATS servers, separated by commas."`
	NATSUser     string `name:"nats-user" group:"NATS" placeholder:"NAME" help:"User name. Default with a password: outrider."`
	NATSPassword string `name:"nats-password" secret:"" group:"NATS" placeholder:"PASSWORD" help:"Password."`
	NATSCreds    string `name:"nats-creds" group:"NATS" placeholder:"FILE" help:"Credentials file with a user's JWT and seed."`
	NATSCA       string `name:"nats-ca" group:"NATS" placeholder:"FILE" help:"CA certificates (PEM) that sign the servers'. Turns TLS on."`
	NATSCert     string `name:"nats-cert" group:"NATS" placeholder:"FILE" help:"Client certificate (PEM). A renewed file is picked up."`
	NATSKey      string `name:"nats-key" group:"NATS" placeholder:"FILE" help:"Private key (PEM) of --nats-cert."`
	NATSDomain   string `name:"nats-domain" group:"NATS" placeholder:"NAME" help:"The hub's JetStream domain, when connecting through a leaf node."`

	passwordFile string
}

// AfterApply notes the file that the password came from, since those of the regions' accounts are beside it.
func (f *NATSFlags) AfterApply(ctx *kong.Context) error {
	f.passwordFile = config.SecretFile(ctx, "nats-password")
	return nil
}

const defaultNATSUser = "outrider"

func (f NATSFlags) user() string {
	if f.NATSUser == "" {
		return defaultNATSUser
	}
	return f.NATSUser
}

func (f NATSFlags) brokerConfig(name string, log *slog.Logger) (broker.Config, error) {
	cfg := broker.Config{URL: f.NATSURL, Name: "outrider " + name, Domain: f.NATSDomain, Log: log}
	if f.NATSURL == "" {
		return cfg, config.Usagef("--nats-url is required, such as nats://127.0.0.1:4222; to run with no NATS of your own, use: outrider serve")
	}
	if f.NATSUser != "" || f.NATSPassword != "" {
		cfg.Auth = append(cfg.Auth, nats.UserInfo(f.user(), f.NATSPassword))
	}
	if f.NATSCreds != "" {
		text, err := config.ReadText(f.NATSCreds)
		if err != nil {
			return cfg, config.Usagef("--nats-creds: %w", err)
		}
		cfg.Auth = append(cfg.Auth, nats.UserCredentialBytes([]byte(text+"\n")))
	}
	var err error
	cfg.TLS, err = f.tls()
	return cfg, err
}

func (f NATSFlags) tls() (*tls.Config, error) {
	if f.NATSCA == "" && f.NATSCert == "" && f.NATSKey == "" {
		return nil, nil
	}
	cfg := &tls.Config{MinVersion: tls.VersionTLS12}
	if f.NATSCA != "" {
		var err error
		cfg.RootCAs, err = config.ReadCertPool(f.NATSCA)
		if err != nil {
			return nil, config.Usagef("--nats-ca: %w", err)
		}
	}
	if f.NATSCert != "" || f.NATSKey != "" {
		current, err := config.RenewedKeyPair(f.NATSCert, f.NATSKey)
		if err != nil {
			return nil, config.Usagef("--nats-cert and --nats-key: %w", err)
		}
		cfg.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return current(), nil }
	}
	return cfg, nil
}
