package standards

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

func TestWebSubRepeatsTheVerifyToken(t *testing.T) {
	t.Parallel()
	s := newScene(t, rig.Serve(t))
	const token = "a b&c=d+é/%20;"
	s.hub.Secret(token)
	c := s.callback(s.publicTopic())
	s.same("a token that was not sent", c.ask("unsubscribe", "").Has("hub.verify_token"), false)

	c.Answer(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet && r.URL.Query().Get("hub.verify_token") != token {
			w.WriteHeader(http.StatusNotFound)
			return
		}
		echo(w, r)
	})
	old := "&hub.verify=sync&hub.verify=async&hub.verify_token=" + url.QueryEscape(token)
	c.ask("subscribe", old)
	s.waitSubscriptions(1)
	s.same("endpoints", s.publish(nil), 1)
	c.content(1)
	c.ask("unsubscribe", old)
	s.waitSubscriptions(0)

	long := s.open("POST", "/websub", c.form("subscribe", "&hub.verify_token="+strings.Repeat("x", 1025)))
	s.same("a long token", []any{long.Status, strings.Contains(string(long.Body), "hub.verify_token")}, []any{400, true})
}
