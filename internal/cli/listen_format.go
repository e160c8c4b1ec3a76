package cli

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/outrider-webhooks/outrider/envelope/receiver"
)

// formatHeard writes a delivery for people: a heading, the attributes, and the data as it came.
func formatHeard(d *receiver.Delivery, verified bool) (string, error) {
	var out strings.Builder
	field := func(name, value string) {
		if value != "" {
			fmt.Fprintf(&out, "  %-16s %s\n", name, escapeUnprintable(value))
		}
	}
	title, trust, data := "content", "NOT VERIFIED", d.Body
	if verified {
		trust = "verified"
	}
	if d.Event != nil {
		title, data = d.Event.Type(), d.Event.Data()
	}
	fmt.Fprintf(&out, "%s  %s  %s  %s\n", d.ReceivedAt.Format(time.TimeOnly), escapeUnprintable(title), d.ID, trust)
	field("tenant", d.Header.Get("Outrider-Tenant"))
	field("attempt", d.Header.Get("Outrider-Attempt"))
	if d.Event == nil {
		field("content type", d.Header.Get("Content-Type"))
		field("link", d.Header.Get("Link"))
	} else {
		for name, value := range d.Event.Attributes() {
			if name != "specversion" && name != "type" {
				field(name, value)
			}
		}
	}

	if utf8.Valid(data) {
		label := "data"
		for line := range strings.Lines(string(data)) {
			field(label, strings.ReplaceAll(strings.TrimRight(line, "\r\n"), "\t", "    "))
			label = ""
		}
	} else {
		const shown = 32
		field("data", fmt.Sprintf("%d bytes that are not text, starting % x", len(data), data[:min(len(data), shown)]))
	}
	return out.String() + "\n", nil
}

// heardLine is a line of listen --json, but for its "event" member.
type heardLine struct {
	WebhookID     string    `json:"webhook_id"`
	ReceivedAt    time.Time `json:"received_at"`
	Verified      bool      `json:"verified"`
	Tenant        string    `json:"tenant,omitempty"`
	Attempt       int       `json:"attempt,omitempty"`
	ContentType   string    `json:"content_type,omitempty"`
	PayloadSHA256 string    `json:"payload_sha256"`
	Body          []byte    `json:"body_base64,omitempty"` // only for content that is not a CloudEvent
}

// formatHeardJSON writes a delivery as one line of JSON.
func formatHeardJSON(d *receiver.Delivery, verified bool) (string, error) {
	sum := sha256.Sum256(d.Body)
	line := heardLine{
		WebhookID: d.ID, ReceivedAt: d.ReceivedAt, Verified: verified, Tenant: d.Header.Get("Outrider-Tenant"),
		ContentType: d.Header.Get("Content-Type"), PayloadSHA256: hex.EncodeToString(sum[:]),
	}
	line.Attempt, _ = strconv.Atoi(d.Header.Get("Outrider-Attempt")) // 0, and left out, from other senders
	if d.Event == nil {
		line.Body = d.Body
	}
	encoded, err := json.Marshal(line)
	if err != nil {
		return "", err
	}
	text := string(encoded)
	if d.Event != nil {
		// The event is copied without being re-encoded. In valid JSON these three characters occur only
		// between tokens, so they can be removed.
		text = strings.TrimSuffix(text, "}") + `,"event":` + strings.NewReplacer("\n", "", "\r", "", "\t", "").Replace(string(d.Event.Bytes())) + "}"
	}
	return escapeUnprintable(text) + "\n", nil
}
