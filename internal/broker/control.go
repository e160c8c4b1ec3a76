package broker

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Control carries the messages between hubs and dispatchers that no stream stores.
type Control site

// Free tells a region's dispatchers that the requests of the lease.Draining with this id are over.
// If that is lost, they wait until its time has run out.
func (c Control) Free(region, id string) {
	if err := c.conn.Publish(regionSubject(region, "freed"), []byte(id)); err != nil {
		c.conn.Log().Debug("cannot tell the next owner that an endpoint is free", "error", err)
	}
}

// OnFreed calls handle with each id that is passed to Free, until stop is called.
func (c Control) OnFreed(region string, handle func(id string)) (stop func(), err error) {
	return c.conn.Subscribe(regionSubject(region, "freed"), func(m stream.Signal) { handle(string(m.Data)) })
}

// Hello asks the hub to set a region up. A dispatcher may not create streams itself.
func (c Control) Hello(region string) error {
	return c.conn.Publish(regionSubject(region, "hello"), nil)
}

// OnHello calls handle with each region that asks to be set up, until stop is called.
func (c Control) OnHello(handle func(region string)) (stop func(), err error) {
	return c.conn.Subscribe(regionSubject("*", "hello"), func(m stream.Signal) {
		if region := strings.Split(m.Subject, ".")[2]; model.CheckRegion(region) == nil {
			handle(region)
		}
	})
}

// ErrUnserved reports that no dispatcher owns an endpoint's lane.
var ErrUnserved = errors.New("no dispatcher is running")

func callSubject(region string, shard int) string {
	return regionSubject(region, "calls."+strconv.Itoa(shard))
}

// Call sends a call and waits up to timeout for its answer. It rides out a change of owner.
func (c Control) Call(ctx context.Context, call model.Call, timeout time.Duration) (model.Response, error) {
	body, err := model.Marshal(call)
	if err != nil {
		return model.Response{}, err
	}
	// The answer comes in the region's namespace, the only one where an edge may publish.
	reply := regionSubject(call.Queue.Region, "answers."+model.NewID(""))
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for deadline := time.Now().Add(3 * time.Second); ; {
		conn, err := c.accounts.region(call.Queue.Region).Conn()
		if err != nil {
			return model.Response{}, fmt.Errorf("%w that this hub can reach in region %s: %w", ErrUnserved, call.Queue.Region, err)
		}
		data, err := conn.Request(ctx, stream.Signal{Subject: callSubject(call.Queue.Region, call.Queue.Shard), Reply: reply, Data: body})
		if errors.Is(err, stream.ErrNoResponder) {
			if time.Now().Before(deadline) && retry.Sleep(ctx, 100*time.Millisecond) {
				continue
			}
			return model.Response{}, fmt.Errorf("%w in region %s", ErrUnserved, call.Queue.Region)
		}
		if err != nil {
			return model.Response{}, fmt.Errorf("wait for the dispatcher of region %s: %w", call.Queue.Region, err)
		}
		answer, err := model.DecodeResponse(data)
		if err == nil && answer.Fault != "" {
			err = fmt.Errorf("the dispatcher of region %s: %s", call.Queue.Region, answer.Fault)
		}
		return answer, err
	}
}

// OnCalls hands a shard's calls to handle until stop is called. handle must not block, and must
// see to it that answer is called once.
func (c Control) OnCalls(region string, shard int, handle func(call model.Call, answer func(model.Response))) (stop func(), err error) {
	return c.conn.Subscribe(callSubject(region, shard), func(m stream.Signal) {
		answer := func(a model.Response) {
			body, err := a.Encode()
			if err == nil {
				err = c.conn.Publish(m.Reply, body)
			}
			if err != nil {
				c.conn.Log().Warn("cannot answer the hub", "error", err)
			}
		}
		if call, err := model.Unmarshal[model.Call](m.Data); err != nil {
			answer(model.Response{Fault: err.Error()})
		} else {
			handle(call, answer)
		}
	})
}
