package portal

import (
	"bytes"
	"errors"
	"html/template"
	"io/fs"
	"net/http"
	"path"
	"strconv"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/web"
)

// parsePages gives each page its own copy of the layout and the parts, whose files begin with _.
func parsePages() (map[string]*template.Template, error) {
	shared, err := template.New("").Funcs(functions).ParseFS(files, "templates/_*.html")
	if err != nil {
		return nil, err
	}
	names, err := fs.Glob(files, "templates/[a-z]*.html")
	if err != nil {
		return nil, err
	}
	pages := map[string]*template.Template{}
	for _, name := range names {
		page, err := shared.Clone()
		if err == nil {
			_, err = page.ParseFS(files, name)
		}
		if err != nil {
			return nil, err
		}
		pages[strings.TrimSuffix(path.Base(name), ".html")] = page
	}
	return pages, nil
}

// render sends a page. It renders into a buffer first, so a failing template sends no partial page.
func render[T any](v *visit, name string, data T) error {
	var page bytes.Buffer
	err := v.p.pages[name].ExecuteTemplate(&page, "layout", struct {
		frame
		Page T
	}{v.frame, data})
	if err != nil {
		v.p.cfg.Log.Error("cannot render a portal page", "page", name, "error", err)
		http.Error(v.w, "This page cannot be shown. The hub's log has the cause.", http.StatusInternalServerError)
		return nil
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.w.WriteHeader(v.status)
	_, _ = page.WriteTo(v.w) // it fails only if the browser has gone
	return nil
}

type message struct{ Text, Link, LinkText string }

// say sends a page that has nothing but a message.
func (v *visit) say(status int, title string, m message) error {
	v.status = status
	v.Title = title
	v.Live = false
	v.Notice = ""
	v.Address = ""
	return render(v, "message", m)
}

func (v *visit) notFound() error {
	m := message{Text: "It may have been deleted, or the address may be mistyped.", Link: v.Root + "/", LinkText: "Go to the first page"}
	if v.Tenant != "" {
		m.Link = v.Base + "/endpoints"
		m.LinkText = "Go to the endpoints"
	}
	return v.say(http.StatusNotFound, "There is nothing here", m)
}

func (v *visit) fail(err error) {
	refusal := v.p.service.Explain(err)
	if refusal.Kind == service.NotFound {
		_ = v.notFound() // rendering reports its own failure
		return
	}
	title := "That did not work"
	m := message{Text: sentence(refusal.Error()), Link: v.back, LinkText: "Go back"}
	if m.Link == "" && v.Base != "" {
		m.Link = v.Base + "/endpoints"
		if v.Tenant == "" {
			m.Link = v.Base
		}
	}
	if refusal.RetryAfter > 0 {
		v.w.Header().Set("Retry-After", strconv.Itoa(web.RetryAfter(refusal)))
		title = "Please try again in a moment"
		if v.r.Method != http.MethodPost {
			m.Link = v.Address
			m.LinkText = "Try again"
		}
	}
	_ = v.say(web.Status(refusal.Kind), title, m) // as above
}

// missing reports whether err says that something does not exist, or no longer.
func missing(err error) bool {
	var refusal *service.Error
	return errors.As(err, &refusal) && (refusal.Kind == service.NotFound || refusal.Kind == service.Gone)
}
