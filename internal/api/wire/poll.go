package wire

import "time"

// PullInput asks for a polled endpoint's deliveries.
type PullInput struct {
	Limit int      `json:"limit,omitempty" doc:"Default 100, at most 1000. A pull also ends at about 1 MiB."`
	Wait  Duration `json:"wait,omitzero" doc:"How long to wait if none is ready. Default 0s, at most 60s."`
}

// Pull is the deliveries of one pull.
type Pull struct {
	Items []Pulled `json:"items" nullable:"false"`
}

// Pulled is a delivery that awaits its acknowledgement.
type Pulled struct {
	WebhookID  string            `json:"webhook_id" doc:"The same each time that the event comes."`
	Receipt    string            `json:"receipt" doc:"Acknowledges this attempt."`
	ExpiresAt  time.Time         `json:"expires_at" doc:"When the receipt stops working, and the attempt has failed."`
	DeliveryID string            `json:"delivery_id"`
	Type       string            `json:"type"`
	Attempt    int               `json:"attempt"`
	Headers    map[string]string `json:"headers" doc:"As in a request, with the content type and the signature of body."`
	Body
}

// AckInput acknowledges pulled deliveries.
type AckInput struct {
	Receipts []string `json:"receipts" doc:"At most 1000."`
}

// Acked says what an acknowledgement has done.
type Acked struct {
	Acknowledged int      `json:"acknowledged" doc:"These are stored as delivered."`
	Ignored      []string `json:"ignored" nullable:"false" doc:"Receipts that have expired or were already used. An expired one's delivery comes again."`
}
