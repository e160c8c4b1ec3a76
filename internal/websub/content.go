package websub

import (
	"net/http"
	"strconv"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

// serveTopic responds with the data of a topic's latest event, as its subscribers got it.
func (h *Hub) serveTopic(w http.ResponseWriter, r *http.Request) error {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		w.Header().Set("Allow", "GET, HEAD")
		return refuse(http.StatusMethodNotAllowed, "a topic can only be read; to subscribe, POST to %s", wire.HubPath)
	}
	if err := h.readers.check(clientOf(r, h.cfg.ClientHeader), "from one address"); err != nil {
		return err
	}
	ref, ok := parseTopicPath(r.URL.Path)
	if !ok {
		return service.NoTopic()
	}
	withToken, err := h.hasToken(r, ref.Tenant)
	if err != nil {
		return err
	}
	data, contentType, err := h.subscriptions.Content(r.Context(), ref, withToken)
	if err != nil {
		return err
	}
	base := h.baseURL(r)
	w.Header().Set("Link", `<`+base+wire.HubPath+`>; rel="hub", <`+base+wire.TopicPath(ref.Tenant, ref.Name)+`>; rel="self"`)
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Content-Length", strconv.Itoa(len(data)))
	_, _ = w.Write(data) // it fails only if the caller has gone
	return nil
}
