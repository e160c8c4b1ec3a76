package portal

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"encoding/hex"
	"errors"
	"net/http"
	"slices"
	"strings"
)

//go:embed assets templates/*.html snippets
var files embed.FS

const (
	svgType = "image/svg+xml"
	maxLogo = 1 << 20
)

type asset struct {
	contentType string
	body        []byte
}

// assets are the static files. Pages ask for them by version, so browsers may keep them for good.
type assets struct {
	byName  map[string]asset
	version string
}

func loadAssets(logo []byte, accent string) (assets, error) {
	style, err := accentStyle(accent)
	if err != nil {
		return assets{}, err
	}
	a := assets{byName: map[string]asset{}}
	sum := sha256.New()
	for _, file := range []struct{ name, path, contentType string }{
		{"portal.css", "assets/portal.css", "text/css; charset=utf-8"},
		{"portal.js", "assets/portal.js", "text/javascript; charset=utf-8"},
		{"logo", "assets/logo.svg", svgType},
	} {
		body, err := files.ReadFile(file.path)
		if err != nil {
			return a, err
		}
		if file.name == "portal.css" {
			body = append(body, style...)
		}
		a.byName[file.name] = asset{file.contentType, body}
		sum.Write(body)
	}
	contentType, err := logoType(logo)
	if contentType != "" {
		a.byName["logo"] = asset{contentType, logo}
		sum.Write(logo)
	}
	a.version = hex.EncodeToString(sum.Sum(nil)[:6])
	return a, err
}

// logoType is empty if there is no logo.
func logoType(logo []byte) (string, error) {
	switch sniffed := http.DetectContentType(logo); {
	case logo == nil:
		return "", nil
	case len(logo) > maxLogo:
		return "", errors.New("the portal's logo is over 1 MiB; it is shown 28 pixels high, so use a smaller file")
	case slices.Contains([]string{"image/png", "image/jpeg", "image/gif", "image/webp"}, sniffed):
		return sniffed, nil
	case strings.HasPrefix(sniffed, "text/") && bytes.Contains(logo, []byte("<svg")):
		return svgType, nil
	}
	return "", errors.New("the portal's logo is not an image; use an SVG, PNG, JPEG, GIF or WebP file")
}

func (a assets) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	file, ok := a.byName[r.PathValue("name")]
	if !ok {
		http.NotFound(w, r)
		return
	}
	h := w.Header()
	h.Set("Content-Type", file.contentType)
	h.Set("X-Content-Type-Options", "nosniff")
	// An SVG that is opened by itself is a document, and could otherwise run scripts.
	h.Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; img-src data:; sandbox")
	h.Set("Cache-Control", "no-cache") // during an upgrade, the page may have come from another hub
	if r.URL.Query().Get("v") == a.version {
		h.Set("Cache-Control", "public, max-age=31536000, immutable")
	}
	_, _ = w.Write(file.body) // it fails only if the browser has gone
}
