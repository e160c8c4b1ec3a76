package portal

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

// inlineBody is the longest body that a curl command holds itself.
const inlineBody = 16 << 10

// shownAttempt is an attempt with what it sent.
type shownAttempt struct {
	wire.Attempt
	// Body is nil unless it is that of the page's first attempt, and still kept.
	Body []byte
	// Curl repeats the request. It is empty for a batch or a pull. FromFile is set if it reads the body from a file.
	Curl     string
	FromFile bool
}

// showAttempts reads the body of the first attempt only, since each may cost a transform.
func showAttempts(v *visit, tenant service.Tenant, d wire.Delivery, ep wire.Endpoint, attempts []wire.Attempt) ([]shownAttempt, error) {
	if len(attempts) == 0 {
		return nil, nil
	}
	body, err := tenant.Bodies().Sent(v.ctx, d.ID, attempts[0].Number)
	if err != nil && !missing(err) {
		return nil, err
	}
	shown := make([]shownAttempt, len(attempts))
	for i, a := range attempts {
		shown[i].Attempt = a
		var own []byte
		if a.PayloadSHA256 == attempts[0].PayloadSHA256 {
			own = body
		}
		if i == 0 {
			shown[i].Body = own
		}
		if a.URL != "" && a.BatchID == "" && body != nil {
			if a.RequestHeaders == nil {
				a.RequestHeaders = likelyHeaders(d, ep)
			}
			shown[i].Curl, shown[i].FromFile = curl(a, own)
		}
	}
	return shown, nil
}

// likelyHeaders stand in for those of a successful attempt, which are not kept.
func likelyHeaders(d wire.Delivery, ep wire.Endpoint) map[string]string {
	contentType := cmp.Or(ep.ContentType, "application/json")
	if ep.Format == "structured" && ep.Transform == "" {
		contentType = "application/cloudevents+json"
	}
	return map[string]string{"webhook-id": d.WebhookID, "Content-Type": contentType}
}

// curl writes a command that repeats a request. A body that would not survive a page and a shell is read from a file.
func curl(a wire.Attempt, body []byte) (command string, fromFile bool) {
	headers := a.RequestHeaders
	lines := []string{"curl --globoff --url " + shellQuote(a.URL)}
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		if !strings.EqualFold(name, "Content-Length") && !strings.EqualFold(name, "Host") {
			lines = append(lines, "-H "+shellQuote(name+": "+headers[name]))
		}
	}
	unsafe := func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) }
	fromFile = body == nil || len(body) > inlineBody || !utf8.Valid(body) || strings.ContainsFunc(string(body), unsafe)
	if fromFile {
		lines = append(lines, "--data-binary @body.bin")
	} else {
		lines = append(lines, "--data-raw "+shellQuote(string(body)))
	}
	return strings.Join(lines, " \\\n  "), fromFile
}

func shellQuote(word string) string { return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'" }

// downloadBody gives the exact bytes that an attempt sent, as a download.
func downloadBody(v *visit, tenant service.Tenant) error {
	number, err := strconv.Atoi(cmp.Or(v.query("attempt"), "0"))
	if err != nil {
		return v.notFound()
	}
	body, err := tenant.Bodies().Sent(v.ctx, v.aboutDelivery(), number)
	if err != nil {
		return err
	}
	v.w.Header().Set("Content-Type", "application/octet-stream")
	v.w.Header().Set("Content-Disposition", `attachment; filename="body.bin"`)
	_, _ = v.w.Write(body) // it fails only if the browser has gone
	return nil
}
