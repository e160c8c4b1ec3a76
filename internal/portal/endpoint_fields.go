package portal

import (
	"slices"
	"strconv"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// section is a part of the endpoint's form that can be folded away.
type section struct {
	ID, Title, About string
	Fields           []field
	Open             bool
}

func choices(valuesAndLabels ...string) (options []option) {
	for pair := range slices.Chunk(valuesAndLabels, 2) {
		options = append(options, option{Value: pair[0], Label: pair[1]})
	}
	return options
}

var defaults = model.NewEndpoint("")

var basicFields = []field{
	{Name: "mode", Label: "How events arrive", Options: choices(wire.ModePush, "They are sent to a URL", wire.ModePoll, "My server fetches them")},
	{Name: "url", Label: "URL", Type: "url", Code: true, When: "mode=push", Placeholder: "https://example.com/webhooks", Hint: "Each event is sent here as a signed POST."},
	{Name: "description", Label: "Description", Type: "textarea", Hint: "Optional. Its first line names the endpoint in lists."},
}

var sections = []section{
	{ID: "shape", Title: "Body", About: "Transform, format and batches", Fields: []field{
		{Name: "transform", Label: "Transform", Type: "textarea", Code: true, Placeholder: `{"text": "Order " + string(data.order)}`,
			Hint: "A CEL expression whose value is sent; null skips the event. Or write slack, discord or teams."},
		{Name: "content_type", Label: "Its content type", Code: true, Placeholder: "application/json"},
		{Name: "format", Label: "Format", Options: choices("structured", "The whole CloudEvent as JSON", "binary", "Data only, attributes in headers", "plain", "Data only")},
		{Name: "batch.max_events", Label: "Events in a batch", When: "mode=push", Placeholder: "No batches", Hint: "With a number, each request is a JSON array."},
		{Name: "batch.max_wait", Label: "Wait for a batch to fill", When: "mode=push", Placeholder: "1s"},
		{Name: "batch.max_bytes", Label: "Bytes in a batch", When: "mode=push", Placeholder: "1048576"},
	}},
	{ID: "signing", Title: "Signature", About: "The scheme, and a secret of your own", Fields: []field{
		{Name: "signature", Label: "Signature", Options: choices("standard", "Standard Webhooks (HMAC)", "ed25519", "Standard Webhooks (Ed25519)",
			"svix", "Standard Webhooks, also in svix-* headers", "stripe", "Stripe style", "github", "GitHub style", model.SignatureHMAC, "Another HMAC scheme")},
		{Name: "secret", Label: "Your own secret", Code: true, Hint: "Optional. Without it, a new endpoint gets a random one, and any other keeps its own."},
		{Name: "signature_header", Label: "Signature header", Code: true, When: "signature=stripe github", Placeholder: "The scheme's own"},
		{Name: "hmac.header", Label: "HMAC: header", Code: true, When: "signature=hmac", Placeholder: "X-Signature"},
		{Name: "hmac.signed", Label: "HMAC: what is signed", Code: true, When: "signature=hmac", Placeholder: "{body}", Hint: "It may also hold {id}, {timestamp} and {url}."},
		{Name: "hmac.hash", Label: "HMAC: hash", When: "signature=hmac", Options: choices("sha256", "SHA-256", "sha1", "SHA-1", "sha384", "SHA-384", "sha512", "SHA-512")},
		{Name: "hmac.encoding", Label: "HMAC: encoding", When: "signature=hmac", Options: choices("hex", "hex", "base64", "base64", "base64url", "base64url")},
		{Name: "hmac.prefix", Label: "HMAC: text before the signature", Code: true, When: "signature=hmac"},
		{Name: "hmac.timestamp_header", Label: "HMAC: header for the timestamp", Code: true, When: "signature=hmac"},
	}},
	{ID: "credentials", Title: "Credentials", About: "Headers, sign-in and certificates", Fields: []field{
		{Name: "headers", Label: "Extra headers", Type: "textarea", Code: true, Placeholder: "X-Api-Key: …", Hint: "One a line. Saved values show as ***; leave that to keep them."},
		{Name: "auth", Label: "Sign in to your server", Hint: "What is saved is never shown.",
			Options: choices("", "Leave as it is", "none", "No sign-in", "basic", "User name and password", "bearer", "Bearer token", "oauth2", "OAuth2 client credentials")},
		{Name: "auth.basic.username", Label: "User name", Code: true, When: "auth=basic"},
		{Name: "auth.basic.password", Label: "Password", Code: true, When: "auth=basic"},
		{Name: "auth.bearer", Label: "Bearer token", Code: true, When: "auth=bearer"},
		{Name: "auth.oauth2.token_url", Label: "OAuth2: token URL", Code: true, When: "auth=oauth2"},
		{Name: "auth.oauth2.client_id", Label: "OAuth2: client id", Code: true, When: "auth=oauth2"},
		{Name: "auth.oauth2.client_secret", Label: "OAuth2: client secret", Code: true, When: "auth=oauth2"},
		{Name: "auth.oauth2.scopes", Label: "OAuth2: scopes", Code: true, When: "auth=oauth2", Hint: "Optional. Separate them with spaces."},
		{Name: "auth.oauth2.audience", Label: "OAuth2: audience", Code: true, When: "auth=oauth2", Hint: "Optional."},
		{Name: "auth.client_cert", Label: "Client certificate", Type: "textarea", Code: true, Hint: "PEM. Leave it empty to keep what is saved, or write none to remove that."},
		{Name: "auth.client_key", Label: "Its private key", Type: "textarea", Code: true, Hint: "PEM."},
		{Name: "auth.ca", Label: "Authority of your server's certificate", Type: "textarea", Code: true, Hint: "PEM, for a private one. Leave it empty to keep what is saved, or write none to remove that."},
	}},
	{ID: "advanced", Title: "Advanced", About: "Filter, retries, pace and order", Fields: []field{
		{Name: "filter", Label: "Filter", Type: "textarea", Code: true, Placeholder: "data.total > 100", Hint: "A CEL expression over the event's attributes and data. Only events that match are sent."},
		{Name: "timeout", Label: "Timeout", Placeholder: wire.Duration(defaults.Timeout).String(), Hint: "How long to wait for an answer, or for an acknowledgement."},
		{Name: "retry_schedule", Label: "Retry schedule", Placeholder: schedule(defaults.RetrySchedule), Hint: "The waits between attempts, or the word none."},
		{Name: "max_concurrency", Label: "Requests at a time", Placeholder: strconv.Itoa(defaults.MaxConcurrency), Hint: "The most that your server gets at once."},
		{Name: "rate_limit", Label: "Requests a second", Placeholder: "No limit", Hint: "A fraction such as 0.5 works too."},
		{Name: "breaker.failures", Label: "Rest after this many failures", Placeholder: strconv.Itoa(defaults.Breaker.Failures), Hint: "In a row. 0 means never."},
		{Name: "breaker.cooldown", Label: "The first rest", Placeholder: wire.Duration(defaults.Breaker.Cooldown).String()},
		{Name: "ordered", Label: "Keep the order", Type: "checkbox", Hint: "Events about the same subject are sent one at a time."},
		{Name: "retry_all", Label: "Retry every failure", Type: "checkbox", Hint: "Also answers such as 400 and 422, which otherwise end a delivery."},
		{Name: "verify", Label: "Ask for consent first", Type: "checkbox", Hint: "Nothing is sent until your server accepts the CloudEvents handshake."},
		{Name: "ordered_window", Label: "Window of an ordered endpoint", Placeholder: "1", Hint: "More is faster, and can repeat that many events after a fault."},
		{Name: "api_version", Label: "API version", Code: true, Hint: "Takes only events of this version, or of none."},
		{Name: "region", Label: "Region", Code: true, Placeholder: defaults.Region, Hint: "Where its requests are sent from."},
		{Name: "uid", Label: "Your own id for it", Code: true},
		{Name: "header_prefix", Label: "Prefix of the delivery's headers", Code: true, Placeholder: "Outrider"},
		{Name: "user_agent", Label: "User agent", Code: true},
		{Name: "metadata", Label: "Metadata", Type: "textarea", Code: true, Placeholder: `{"team": "billing"}`, Hint: "A JSON object of texts, for your own use."},
	}},
}

func endpointFields() []field {
	all := slices.Clone(basicFields)
	for _, s := range sections {
		all = append(all, s.Fields...)
	}
	return all
}

func endpointFieldNames() []string {
	names := []string{"event_types"}
	for _, f := range endpointFields() {
		names = append(names, f.Name)
	}
	return names
}
