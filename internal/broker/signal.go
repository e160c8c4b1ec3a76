package broker

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

// Hint sends hints to a region's dispatchers.
func (b *Broker) Hint(region string, hints ...model.Hint) {
	for _, m := range encodePages(regionSubject(region, "hints"), hints) {
		if err := b.publish(m, "", nil); err != nil {
			b.cfg.Log.Debug("hint not sent; the next sweep makes up for it", "error", err)
		}
	}
}

func (b *Broker) hintWork(revisions map[model.Queue]uint64) {
	regions := map[string][]model.Hint{}
	for q, revision := range revisions {
		regions[q.Region] = append(regions[q.Region], model.Hint{Shard: q.Shard, Endpoint: q.Endpoint, Revision: revision, Work: true})
	}
	for region, hints := range regions {
		b.Hint(region, hints...)
	}
}

// OnHints calls handle with a region's hints until stop is called.
func (b *Broker) OnHints(region string, handle func([]model.Hint)) (stop func(), err error) {
	return b.subscribe(regionSubject(region, "hints"), func(m *nats.Msg) {
		if page, err := decodePage[model.Hint](stored{Data: m.Data}); err == nil {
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
		if region := strings.Split(m.Subject, ".")[2]; model.CheckRegion(region) == nil {
			handle(region)
		}
	})
}

// ErrUnserved reports that no dispatcher owns an endpoint's shard.
var ErrUnserved = errors.New("no dispatcher is running")

func callSubject(region string, shard int) string {
	return regionSubject(region, "calls."+strconv.Itoa(shard))
}

// Call sends a call and waits up to timeout for its answer. It rides out a change of owner.
func (b *Broker) Call(ctx context.Context, call model.Call, timeout time.Duration) (model.Response, error) {
	body, err := model.Marshal(call)
	if err != nil {
		return model.Response{}, err
	}
	// The answer comes in the region's namespace, the only one where an edge may publish.
	reply := regionSubject(call.Queue.Region, "answers."+model.NewID(""))
	sub, err := b.conn().SubscribeSync(reply)
	if err != nil {
		return model.Response{}, err
	}
	defer func() { _ = sub.Unsubscribe() }() // it fails only on a closed connection
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for patience := time.Now().Add(3 * time.Second); ; {
		if err := b.send(&nats.Msg{Subject: callSubject(call.Queue.Region, call.Queue.Shard), Reply: reply, Data: body}); err != nil {
			return model.Response{}, err
		}
		m, err := sub.NextMsgWithContext(ctx)
		if errors.Is(err, nats.ErrNoResponders) {
			if time.Now().Before(patience) && retry.Sleep(ctx, 100*time.Millisecond) {
				continue
			}
			return model.Response{}, fmt.Errorf("%w in region %s", ErrUnserved, call.Queue.Region)
		}
		if err != nil {
			return model.Response{}, fmt.Errorf("wait for the dispatcher of region %s: %w", call.Queue.Region, err)
		}
		answer, err := model.Unmarshal[model.Response](m.Data)
		if err == nil && answer.Fault != "" {
			err = fmt.Errorf("the dispatcher of region %s: %s", call.Queue.Region, answer.Fault)
		}
		return answer, err
	}
}

// OnCalls hands a shard's calls to handle until stop is called. handle must not block, and must
// see to it that answer is called once.
func (b *Broker) OnCalls(region string, shard int, handle func(call model.Call, answer func(model.Response))) (stop func(), err error) {
	return b.subscribe(callSubject(region, shard), func(m *nats.Msg) {
		answer := func(a model.Response) {
			body, err := model.Marshal(a)
			if err == nil {
				err = b.send(&nats.Msg{Subject: m.Reply, Data: body})
			}
			if err != nil {
				b.cfg.Log.Warn("cannot answer the hub", "error", err)
			}
		}
		if call, err := model.Unmarshal[model.Call](m.Data); err != nil {
			answer(model.Response{Fault: err.Error()})
		} else {
			handle(call, answer)
		}
	})
}
