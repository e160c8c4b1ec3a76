package model

import "time"

// Route records that an event was accepted and which endpoints it was queued for. It outlives
// the event's payload.
type Route struct {
	Seq       uint64
	At        time.Time
	Tenant    string
	WebhookID string
	ID        string
	Source    string
	Type      string
	Subject   string
	Size      int
	SHA256    [32]byte
	Endpoints []string
}

func (r *Route) fields(c *codec) {
	c.uint(&r.Seq)
	c.time(&r.At)
	for _, s := range [...]*string{&r.Tenant, &r.WebhookID, &r.ID, &r.Source, &r.Type, &r.Subject} {
		c.string(s)
	}
	c.int(&r.Size)
	c.digest(&r.SHA256)
	c.strings(&r.Endpoints)
}
