package registry_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker/brokertest"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

var master = registry.Keyring{registry.NewSealKey()}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// open starts one hub's view.
func open(t *testing.T, nats *brokertest.Server, keys registry.Keyring) *registry.Registry {
	r := must(registry.New(nats.Connect(), registry.Config{Master: keys, MaxEndpoints: 5, Log: slog.New(slog.DiscardHandler)}))
	done := make(chan error)
	go func() { done <- r.Run(t.Context()) }()
	t.Cleanup(func() { check(<-done) })
	check(r.Sync(t.Context()))
	return r
}

const secretURL = "https://u:hunter2@example.com/hook"

func create(r *registry.Registry, tenant string, types ...string) (*model.Endpoint, error) {
	ep := model.NewEndpoint(tenant)
	ep.EventTypes = types
	return r.Create(context.Background(), ep, model.Secrets{URL: secretURL})
}

func TestHubsLoseNoUpdate(t *testing.T) {
	t.Parallel()
	nats, ctx := brokertest.Start(t), t.Context()
	hubs := []*registry.Registry{open(t, nats, master), open(t, nats, master)}
	ep := must(create(hubs[0], "acme"))
	var wg sync.WaitGroup
	for i := range 20 {
		wg.Go(func() {
			must(hubs[i%2].Update(ctx, ep.ID, func(ep *model.Endpoint, _ *model.Secrets) error { ep.Description += "x"; return nil }))
			must(registry.NewCollection[int](hubs[i%2], "count").Change(ctx, "a name.with *>", func(n *int) (*int, error) {
				if n == nil {
					n = new(int)
				}
				*n++
				return n, nil
			}))
		})
	}
	wg.Wait()
	late := open(t, nats, master)
	got, _ := late.Endpoint(ep.ID)
	if n := *must(registry.NewCollection[int](late, "count").Get("a name.with *>")); len(got.Description) != 20 || got.Edits != 20 || n != 20 {
		t.Errorf("got %q after %d edits, and a count of %d", got.Description, got.Edits, n)
	}
}

func TestCollection(t *testing.T) {
	t.Parallel()
	r, ctx := open(t, brokertest.Start(t), master), t.Context()
	topics, name := registry.Topics(r), registry.TopicName("acme", "orders")
	check(topics.Put(ctx, name, &registry.Topic{Name: "orders"}))
	first := must(topics.Get(name))
	if first != must(topics.List())[0] || registry.Tokens(r).Len() != 0 {
		t.Error("an unchanged record was decoded again, or kinds are mixed")
	}
	check(topics.Put(ctx, name, &registry.Topic{Name: "orders", Public: true}))
	if first.Public || !must(topics.Get(name)).Public {
		t.Error("a change must make a new record")
	}
	check(topics.Delete(ctx, name))
	if _, err := topics.Get(name); !errors.Is(err, registry.ErrNotFound) || !errors.Is(topics.Delete(ctx, name), registry.ErrNotFound) {
		t.Errorf("after deletion: %v", err)
	}
	check(topics.Put(ctx, name, first))
}

func TestTheLimitHoldsUnderConcurrency(t *testing.T) {
	t.Parallel()
	r := open(t, brokertest.Start(t), master)
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			if _, err := create(r, "acme"); err != nil && !errors.Is(err, registry.ErrTooManyEndpoints) {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	must(create(r, "other"))
	if n := len(r.Endpoints("acme")); n != 5 {
		t.Errorf("got %d endpoints", n)
	}
}

func TestSubscribedAgreesWithTypeMatches(t *testing.T) {
	t.Parallel()
	r, ctx := open(t, brokertest.Start(t), master), t.Context()
	for _, types := range [][]string{nil, {"order.*"}, {"order.paid", "order.*", "o*"}, {"order.paid"}, {"user.*"}} {
		must(create(r, "acme", types...))
	}
	must(create(r, "other"))
	compare := func() {
		for _, name := range []string{"order.paid", "order.", "order", "o", "user.new", "x"} {
			want := slices.DeleteFunc(r.Endpoints("acme"), func(ep *model.Endpoint) bool { return !model.TypeMatches(ep.EventTypes, name) })
			slices.Reverse(want)
			if got := r.Subscribed(nil, "acme", name, false); !slices.Equal(got, want) {
				t.Errorf("%s: got %d endpoints, want %d", name, len(got), len(want))
			}
		}
	}
	compare()
	if got := r.Subscribed(nil, "acme", "order.paid", true); len(got) != 2 {
		t.Errorf("by name: got %d endpoints", len(got))
	}
	eps := r.Endpoints("acme")
	check(r.Delete(ctx, eps[1].ID))
	must(r.Update(ctx, eps[0].ID, func(ep *model.Endpoint, _ *model.Secrets) error { ep.EventTypes = []string{"x"}; return nil }))
	compare()
}

func TestMoveAndDelete(t *testing.T) {
	t.Parallel()
	nats, ctx := brokertest.Start(t), t.Context()
	r, b := open(t, nats, master), nats.Connect()
	ep := must(create(r, "acme"))
	move := func(region string) error {
		_, err := r.Update(ctx, ep.ID, func(ep *model.Endpoint, _ *model.Secrets) error { ep.Region = region; return nil })
		return err
	}
	for _, region := range []string{"eu", "default"} { // and back, over the old key's tombstone
		from := r.Endpoints("acme")[0]
		check(move(region))
		if err := move("us"); !errors.Is(err, registry.ErrMoving) || len(r.Leaving()) != 1 {
			t.Errorf("during a move: %v", err)
		}
		check(r.FinishMove(ctx, ep.ID))
		moved, _ := open(t, nats, master).Endpoint(ep.ID)
		_, err := master.ForRegion(from.Region).Open(moved)
		left := must(b.Registry.Get(ctx, "endpoint."+from.Region+"."+ep.ID))
		if !errors.Is(err, registry.ErrWrongKey) || must(master.ForRegion(region).Open(moved)).URL != secretURL ||
			len(left.Value) != 0 || left.Revision <= from.Revision || len(r.Leaving()) != 0 {
			t.Errorf("after the move to %s: %+v, %v", region, moved, err)
		}
	}
	check(r.Delete(ctx, ep.ID))
	gone := r.Leaving()[0]
	if _, ok := r.Endpoint(ep.ID); ok || must(r.Secrets(gone)).URL != "" || len(r.Endpoints(ep.Tenant)) != 0 {
		t.Error("a deleted endpoint is listed, or has its secrets")
	}
	check(r.Forget(ctx, gone))
	if len(r.Leaving()) != 0 {
		t.Error("it is not forgotten")
	}
}

func TestSealing(t *testing.T) {
	t.Parallel()
	nats, ctx := brokertest.Start(t), t.Context()
	r := open(t, nats, master)
	check(r.CheckKeys(ctx))
	a, b := *must(create(r, "acme")), must(create(r, "acme"))
	if stored := must(nats.Connect().Registry.Get(ctx, "endpoint.default."+a.ID)).Value; !bytes.Contains(stored, []byte("u:***@")) || bytes.Contains(stored, []byte("hunter2")) {
		t.Errorf("stored %s", stored)
	}
	a.Sealed = b.Sealed
	if _, err := r.Secrets(&a); err == nil {
		t.Error("one endpoint opened another's secrets")
	}

	next := registry.Keyring{registry.NewSealKey()}
	if err := open(t, nats, next).CheckKeys(ctx); !errors.Is(err, registry.ErrWrongKey) {
		t.Errorf("with a wrong key: %v", err)
	}
	both := open(t, nats, append(next, master...))
	check(both.CheckKeys(ctx))
	n, after := must(both.Reseal(ctx)), open(t, nats, next)
	check(after.CheckKeys(ctx))
	if n != 2 || must(after.Secrets(after.Endpoints("acme")[0])).URL != secretURL || !errors.Is(r.CheckKeys(ctx), registry.ErrWrongKey) {
		t.Errorf("resealed %d", n)
	}
}

func TestMaskURL(t *testing.T) {
	for raw, want := range map[string]string{
		"https://example.com/a@b?c=@":  "https://example.com/a@b?c=@",
		"https://u:p%40ss@example.com": "https://u:***@example.com",
		"https://u:p@ss@example.com/":  "https://u:***@example.com/",
		"https://token@example.com/":   "https://***@example.com/",
		"https://token:@example.com/":  "https://***@example.com/",
		"https://u:p/ss@example.com/":  "https://u:***@example.com/",
	} {
		if got := registry.MaskURL(raw); got != want {
			t.Errorf("%s: got %s, want %s", raw, got, want)
		}
	}
}

func TestStateFollowsTheOwner(t *testing.T) {
	stored := model.Health{Suspended: true, Open: true, Reason: "403", Probe: time.Now()}
	for want, ep := range map[string]model.Endpoint{
		"suspended true true":  {Breaker: model.Breaker{Failures: 1}},
		"suspended true false": {Breaker: model.Breaker{Failures: 1}, Edits: 1},
		"suspended false true": {},
		"active false false":   {Resumes: 1},
		"paused false true":    {PausedAt: time.Now()},
	} {
		h := ep.Current(stored)
		if state, _ := ep.State(h); fmt.Sprintf("%s %t %t", state, h.Open, !h.Probe.IsZero()) != want {
			t.Errorf("got %s and %+v, want %s", state, h, want)
		}
	}
}
