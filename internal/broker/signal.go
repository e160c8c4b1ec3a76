package broker

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
)

// Hint tells a region's dispatchers to look at an endpoint. Hints are not stored and may be
// lost: a dispatcher also sweeps its shards.
type Hint struct {
	Shard    int
	Endpoint string
	// Revision is the endpoint's, as far as the sender knows.
	Revision uint64
	// Work says that deliveries were queued. Without it, only the endpoint has changed.
	Work bool
	// Freed is the id of a Draining that is over: its member has no more requests under way.
	Freed string
}

func (h *Hint) fields(c *codec) {
	c.int(&h.Shard)
	c.string(&h.Endpoint)
	c.uint(&h.Revision)
	c.bool(&h.Work)
	c.string(&h.Freed)
}

// Hint sends hints to a region's dispatchers.
func (b *Broker) Hint(region string, hints ...Hint) {
	for _, m := range encodePages(regionSubject(region, "hints"), hints) {
		if err := b.publish(m, "", nil); err != nil {
			b.cfg.Log.Debug("hint not sent; the next sweep makes up for it", "error", err)
		}
	}
}

func (b *Broker) hintWork(revisions map[Queue]uint64) {
	regions := map[string][]Hint{}
	for q, revision := range revisions {
		regions[q.Region] = append(regions[q.Region], Hint{Shard: q.Shard, Endpoint: q.Endpoint, Revision: revision, Work: true})
	}
	for region, hints := range regions {
		b.Hint(region, hints...)
	}
}

// OnHints calls handle with a region's hints until stop is called.
func (b *Broker) OnHints(region string, handle func([]Hint)) (stop func(), err error) {
	return b.subscribe(regionSubject(region, "hints"), func(m *nats.Msg) {
		if page, err := decodePage[Hint](stored{Data: m.Data}); err == nil {
			handle(page.Records)
		}
	})
}

// Hello asks the hub to set a region up. A dispatcher may not create streams itself.
func (b *Broker) Hello(region string) error {
	return b.send(&nats.Msg{Subject: regionSubject(region, "hello")})
}

// OnHello calls handle with each region that asks to be set up, until stop is called.
func (b *Broker) OnHello(handle func(region string)) (stop func(), err error) {
	return b.subscribe(regionSubject("*", "hello"), func(m *nats.Msg) {
		if region := strings.Split(m.Subject, ".")[2]; CheckRegion(region) == nil {
			handle(region)
		}
	})
}

// Call asks the dispatcher that owns an endpoint's shard to do one thing now.
type Call struct {
	Queue Queue `json:"queue"`
	// Revision is the oldest version of the endpoint that may serve the call.
	Revision uint64 `json:"revision,omitempty"`

	// Ping is an event to sign and send once, outside the queue.
	Ping *Event `json:"ping,omitempty"`
	// Hurry is the sequence of an event whose retry is to be sent now.
	Hurry uint64 `json:"hurry,omitempty"`
	// Park is answered once nothing more is under way for an endpoint that is moving.
	Park bool `json:"park,omitempty"`
	// Fetch is a request to send as it is. The endpoint need not exist.
	Fetch *Fetch `json:"fetch,omitempty"`
}

// Fetch is a request without a body that the hub needs sent from the edge, under the egress policy.
type Fetch struct {
	Method string      `json:"method"`
	URL    string      `json:"url,omitempty"`
	Header http.Header `json:"header,omitempty"`
	// AsEndpoint sends it to the endpoint's own URL, with its headers and credentials.
	AsEndpoint bool `json:"as_endpoint,omitempty"`
}

// Answer is a dispatcher's reply to a Call.
type Answer struct {
	// Attempt describes the request of a Ping or a Fetch, and Header the response of a Fetch.
	Attempt Attempt     `json:"attempt,omitzero"`
	Header  http.Header `json:"header,omitempty"`
	// Fault says why the dispatcher could not do it. It is never the subscriber's.
	Fault string `json:"fault,omitempty"`
}

// ErrUnserved reports that no dispatcher owns an endpoint's shard.
var ErrUnserved = errors.New("no dispatcher is running")

func callSubject(region string, shard int) string {
	return regionSubject(region, "calls."+strconv.Itoa(shard))
}

// Call sends a call and waits up to timeout for its answer. It rides out a change of owner.
func (b *Broker) Call(ctx context.Context, call Call, timeout time.Duration) (Answer, error) {
	body, err := Marshal(call)
	if err != nil {
		return Answer{}, err
	}
	// The answer comes in the region's namespace, the only one where an edge may publish.
	reply := regionSubject(call.Queue.Region, "answers."+NewID(""))
	sub, err := b.conn().SubscribeSync(reply)
	if err != nil {
		return Answer{}, err
	}
	defer func() { _ = sub.Unsubscribe() }() // it fails only on a closed connection
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for patience := time.Now().Add(3 * time.Second); ; {
		if err := b.send(&nats.Msg{Subject: callSubject(call.Queue.Region, call.Queue.Shard), Reply: reply, Data: body}); err != nil {
			return Answer{}, err
		}
		m, err := sub.NextMsgWithContext(ctx)
		if errors.Is(err, nats.ErrNoResponders) {
			if time.Now().Before(patience) && Sleep(ctx, 100*time.Millisecond) {
				continue
			}
			return Answer{}, fmt.Errorf("%w in region %s", ErrUnserved, call.Queue.Region)
		}
		if err != nil {
			return Answer{}, fmt.Errorf("wait for the dispatcher of region %s: %w", call.Queue.Region, err)
		}
		answer, err := Unmarshal[Answer](m.Data)
		if err == nil && answer.Fault != "" {
			err = fmt.Errorf("the dispatcher of region %s: %s", call.Queue.Region, answer.Fault)
		}
		return answer, err
	}
}

// OnCalls hands a shard's calls to handle until stop is called. handle must not block, and must
// see to it that answer is called once.
func (b *Broker) OnCalls(region string, shard int, handle func(call Call, answer func(Answer))) (stop func(), err error) {
	return b.subscribe(callSubject(region, shard), func(m *nats.Msg) {
		answer := func(a Answer) {
			body, err := Marshal(a)
			if err == nil {
				err = b.send(&nats.Msg{Subject: m.Reply, Data: body})
			}
			if err != nil {
				b.cfg.Log.Warn("cannot answer the hub", "error", err)
			}
		}
		if call, err := Unmarshal[Call](m.Data); err != nil {
			answer(Answer{Fault: err.Error()})
		} else {
			handle(call, answer)
		}
	})
}
