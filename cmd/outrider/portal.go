package main

import (
	"log/slog"
	"net/http"
	"os"

	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/portal"
)

// PortalFlags make the portal part of another product.
type PortalFlags struct {
	PortalName        string   `group:"Portal" default:"Outrider" placeholder:"NAME" help:"The product's name in the portal."`
	PortalLogo        string   `group:"Portal" placeholder:"FILE" help:"The product's logo: an SVG, PNG, JPEG, GIF or WebP file."`
	PortalAccent      string   `group:"Portal" placeholder:"#RRGGBB" help:"The colour of buttons and links."`
	PortalEmbedOrigin []string `group:"Portal" placeholder:"ORIGIN" help:"Let this origin, such as https://app.example.com, show a tenant's portal in a frame. Repeatable."`
}

func (f PortalFlags) portalConfig(log *slog.Logger) (cfg portal.Config, err error) {
	cfg = portal.Config{Name: f.PortalName, Accent: f.PortalAccent, EmbedOrigins: f.PortalEmbedOrigin, Log: log}
	if f.PortalLogo != "" {
		if cfg.Logo, err = os.ReadFile(f.PortalLogo); err != nil {
			return cfg, config.Usagef("--portal-logo: %w", err)
		}
	}
	if err := cfg.Check(); err != nil {
		return cfg, config.Usagef("%w", err)
	}
	return cfg, nil
}

// withPortal serves the portal at /portal/, leads there from /, and leaves all else to rest.
func withPortal(rest http.Handler, pages *portal.Portal) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/", rest)
	mux.Handle("/portal/", pages)
	mux.HandleFunc("GET /portal", pages.Redirect)
	mux.HandleFunc("GET /{$}", pages.Redirect)
	return mux
}
