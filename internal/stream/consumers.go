package stream

import (
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/nats-io/nats.go"
)

// consumers routes what arrives for all of a connection's consumers. They share one subscription
// because each subscription is a goroutine, and there may be a consumer for every endpoint.
type consumers struct {
	prefix string // of the subjects on which pulls are answered, with its final dot

	mu   sync.Mutex // guards live
	live map[string]*Consumer
}

func newConsumers(inbox string) *consumers {
	return &consumers{prefix: inbox + ".", live: map[string]*Consumer{}}
}

func (cs *consumers) add(c *Consumer) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	cs.live[c.name] = c
}

func (cs *consumers) remove(c *Consumer) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	delete(cs.live, c.name)
}

func (cs *consumers) named(name string) *Consumer {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return cs.live[name]
}

// route finds a status's consumer by its subject. A message keeps the subject that it was stored
// under, so its consumer is found by the subject that acknowledges it.
func (cs *consumers) route(m *nats.Msg) {
	if m.Reply == "" {
		name, _, _ := strings.Cut(strings.TrimPrefix(m.Subject, cs.prefix), ".")
		if c := cs.named(name); c != nil {
			c.ended(m)
		}
		return
	}
	// One that cannot be read is missed, which its consumer notices as it would any other loss.
	if ack, ok := parseAck(m.Reply); ok {
		if c := cs.named(ack.consumer); c != nil {
			c.receive(m, ack)
		}
	}
}

// failAll breaks every consumer, since messages may have been lost with the connection.
func (cs *consumers) failAll() {
	cs.mu.Lock()
	all := slices.Collect(maps.Values(cs.live))
	cs.mu.Unlock()
	for _, c := range all {
		c.fail(ErrDisconnected)
	}
}
