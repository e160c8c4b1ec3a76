package api_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

func lines[T any](r *rig, path string) (items []T) {
	for line := range bytes.Lines(r.want(200, "GET "+path, "").body) {
		items = append(items, *new(T))
		if err := json.Unmarshal(line, &items[len(items)-1]); err != nil {
			r.t.Fatalf("%v in %s", err, line)
		}
	}
	return items
}

func TestAnEventReadsBackExactly(t *testing.T) {
	t.Parallel()
	r := newRig(t).routing()
	whole := strings.Replace(event("1", awkwardData), ",", ",\n\t", 1)
	path := acme + "/events/" + ask[wire.Accepted](r, 202, postEvents, whole, structured...).WebhookID
	testenv.Eventually(t, "the event", func() bool { return r.send("GET "+path, nil).status == 200 })
	e, sum := get[wire.Event](r, path), fmt.Sprintf("%x", sha256.Sum256([]byte(whole)))
	same(t, "the event", []any{string(e.Payload), e.PayloadSHA256, e.EndpointIDs, e.Size}, []any{whole, sum, []string{}, len(whole)})
	same(t, "raw", string(r.want(200, "GET "+path+"/payload", "").body), whole)
	same(t, "exported", lines[wire.ExportedEvent](r, acme+"/export/events?payloads=true")[0].PayloadText, whole)

	offset := time.Now().Add(-time.Hour).In(time.FixedZone("", 2*3600)).Format(time.RFC3339) // its + is not escaped
	for query, want := range map[string]int{"id=1": 1, "id=2": 0, "type=order.paid": 1, "type=x": 0, "subject=x": 0, "since=1h": 1,
		"until=1h": 0, "since=" + offset: 1, "since=0001-01-02&until=9999-01-01": 1} {
		same(t, query, len(get[wire.List[wire.Event]](r, acme+"/events?"+query).Items), want)
	}
	r.refused(404, "", "?id=", "GET "+acme+"/events/1", "")

	if err := r.deps.Broker.Events.Prune(t.Context(), 2); err != nil {
		t.Fatal(err)
	}
	e = get[wire.Event](r, path)
	same(t, "after retention", []any{len(e.Payload), e.PayloadSHA256}, []any{0, sum})
	r.refused(410, "", "no longer kept", "GET "+path+"/payload", "")
}

func TestExportCrossesPages(t *testing.T) {
	t.Parallel()
	r := newRig(t).routing()
	events := make([]string, 1000)
	for i := range events {
		events[i] = event(strconv.Itoa(i), "1")
	}
	r.want(202, postEvents, "["+strings.Join(events, ",")+"]", batch...)
	last := r.post("last")
	testenv.Eventually(t, "the last event", func() bool { return r.send("GET "+acme+"/events/"+last.WebhookID, nil).status == 200 })
	all := lines[wire.Event](r, acme+"/export/events")
	same(t, "exported", []any{len(all), all[0].ID, all[len(all)-1].ID}, []any{1001, "last", "0"})
	same(t, "nothing", len(lines[wire.Delivery](r, acme+"/export/deliveries")), 0)
	r.refused(422, "status", "not a status", "GET "+acme+"/export/attempts?status=x", "")
}

func TestFindTheFailureMendItAndReplay(t *testing.T) {
	t.Parallel()
	r, broken, mended := newRig(t).sending(), newSubscriber(t, 400), newSubscriber(t, 200)
	ep, path := r.endpoint(broken.url, "")
	first := r.post("1")
	r.post("2")
	r.post("3")
	one, two, three := r.await("1", "dead", 1), r.await("2", "dead", 1), r.await("3", "dead", 1)
	a := get[wire.List[wire.Attempt]](r, acme+"/deliveries/"+one.ID+"/attempts").Items[0]
	same(t, "the attempt", []any{a.Number, a.StatusCode, a.ResponseBody, a.Region, a.PayloadSHA256},
		[]any{1, 400, "said \ufffd<b>", "default", get[wire.Event](r, acme+"/events/"+first.WebhookID).PayloadSHA256})
	status := get[wire.Status](r, "/v1/status")
	same(t, "status", []any{status.DeadLetters, status.Trouble[0].EndpointID, status.Trouble[0].DeadLetters, len(status.Regions[0].Dispatchers)}, []any{3, ep.ID, 3, 1})

	if err := r.deps.Broker.Events.Prune(t.Context(), must(r.deps.Broker.Log.LastRouted(t.Context()))+1); err != nil { // dead letters have their own copies
		t.Fatal(err)
	}
	same(t, "a dead letter's payload", string(r.want(200, "GET "+acme+"/deliveries/"+one.ID+"/payload", "").body), event("1", `{"n":1}`))
	r.want(200, "PATCH "+path, `{"url":"`+mended.url+`"}`)
	r.want(202, "POST "+acme+"/deliveries/"+one.ID+"/retry", "")
	r.await("1", "delivered", 2)
	header, _ := mended.last()
	same(t, "the webhook id", header.Get("webhook-id"), first.WebhookID)
	r.refused(409, "", "only one that waits or is dead", "POST "+acme+"/deliveries/"+one.ID+"/discard", "")

	r.want(200, "POST "+acme+"/deliveries/"+two.ID+"/discard", "")
	same(t, "the reason", r.await("2", "cancelled", 1).Reason, model.ReasonDiscarded)
	r.want(200, "POST "+acme+"/deliveries/"+two.ID+"/discard", "")
	r.refused(410, "", "no longer kept", "POST "+acme+"/deliveries/"+two.ID+"/retry", "")

	job := ask[wire.Replay](r, 202, "POST "+path+"/replay", `{"status":"dead"}`)
	testenv.Eventually(t, "the replay", func() bool { job = get[wire.Replay](r, acme+"/replays/"+job.ID); return job.State == "done" })
	same(t, "progress", []uint64{job.Total, job.Scanned, job.Replayed}, []uint64{1, 1, 1})
	r.await("3", "delivered", 2)
	same(t, "newest first", get[wire.List[wire.Attempt]](r, acme+"/deliveries/"+three.ID+"/attempts").Items[0].StatusCode, 200)
	same(t, "attempts exported", len(lines[wire.Attempt](r, acme+"/export/attempts")), 5)
	same(t, "replays listed", len(get[wire.List[wire.Replay]](r, acme+"/replays").Items), 1)
	r.refused(409, "", "done", "POST "+acme+"/replays/"+job.ID+"/cancel", "")

	for _, series := range []string{acme + "/series", acme + "/series?since=2h&step=10m&endpoint_id=" + ep.ID, "/v1/series"} {
		var successes, failures int
		for _, b := range get[wire.Series](r, series).Buckets {
			successes, failures = successes+b.Successes, failures+b.Failures
		}
		same(t, series, []int{successes, failures}, []int{2, 3})
	}
}

func TestRetrySkipsTheWaitAndRepeatsASuccess(t *testing.T) {
	t.Parallel()
	r, sub := newRig(t).sending(), newSubscriber(t, 500)
	_, path := r.endpoint(sub.url, `,"retry_schedule":["1h"]`)
	r.post("1")
	d := r.await("1", "retrying", 1)
	same(t, "the next attempt is far off", time.Until(d.NextAttemptAt) > 50*time.Minute, true)
	sub.status.Store(200)
	retry := "POST " + acme + "/deliveries/" + d.ID + "/retry"
	r.want(202, retry, "")
	r.await("1", "delivered", 2)
	r.want(202, retry, "")
	r.await("1", "delivered", 3)

	r.want(204, "DELETE "+path, "")
	r.refused(409, "", "deleted", retry, "")
	_, path = r.endpoint(sub.url, "")
	later := ask[wire.Replay](r, 202, "POST "+path+"/replay", `{"since":"1h","at":"`+time.Now().Add(time.Hour).Format(time.RFC3339)+`"}`)
	r.want(202, "POST "+path+"/replay", `{"since":"1h"}`)
	r.await("1", "delivered", 1)
	same(t, "a later replay", get[wire.Replay](r, acme+"/replays/"+later.ID).State, "scheduled")
	same(t, "cancelled", ask[wire.Replay](r, 200, "POST "+acme+"/replays/"+later.ID+"/cancel", "").State, "cancelled")
	r.refused(422, "since", "required", "POST "+path+"/replay", "")
	r.refused(422, "status", "dead", "POST "+path+"/replay", `{"status":"delivered"}`)
}

func TestPingIsOutsideTheHistory(t *testing.T) {
	t.Parallel()
	r, sub := newRig(t).sending(), newSubscriber(t, 418)
	_, path := r.endpoint(strings.Replace(sub.url, "//", "//u:p%40ss@", 1), `,"headers":{"X-Key":"k"},"format":"binary"`)
	same(t, "the attempt", ask[wire.Attempt](r, 200, "POST "+path+"/ping", "").StatusCode, 418)
	header, _ := sub.last()
	same(t, "the request", []string{header.Get("ce-type"), header.Get("X-Key"), header.Get("Authorization")}, []string{"outrider.ping", "k", "Basic dTpwQHNz"})
	same(t, "deliveries", len(get[wire.List[wire.Delivery]](r, acme+"/deliveries").Items), 0)
	r.want(200, "PATCH "+path, `{"verify":true}`)
	r.refused(409, "", "handshake", "POST "+path+"/ping", "")
}

func TestStatusSaysWhatIsStuck(t *testing.T) {
	t.Parallel()
	r, ctx := newRig(t, func(s *setup) { s.service.Settings = map[string]string{"fsync": "always"} }), t.Context()
	testenv.Eventually(t, "a new hub to have no problems", func() bool { return len(get[wire.Status](r, "/v1/status").Problems) == 0 })
	ep, path := r.endpoint(idleURL, "")
	r.post("1")
	same(t, "without a router", get[wire.Status](r, "/v1/status").Events.Unrouted, 1)
	r.routing().await("1", "pending", 0)
	if err := r.deps.Broker.Reports.ReportOutbox(ctx, model.OutboxReport{Outbox: "shop", Active: true, Waiting: 7, Oldest: time.Minute}); err != nil {
		t.Fatal(err)
	}
	for i := range uint64(3) {
		if err := r.deps.Broker.Inbox.Reject(ctx, broker.Rejection{Arrival: broker.Arrival{Position: i + 1, Body: []byte("junk")}, Reason: "not JSON"}); err != nil {
			t.Fatal(err)
		}
	}
	s := get[wire.Status](r, "/v1/status")
	same(t, "status", []any{s.Backlog, s.Regions[0].Unserved, s.Regions[0].OldestAge > 0, s.Trouble[0].EndpointID, s.Trouble[0].Reason},
		[]any{1, true, true, ep.ID, "no dispatcher serves region default"})
	for _, want := range []string{"shop has 7 rows waiting, the oldest for 1m", "3 messages", "start one with --region default", "1 endpoint in trouble"} {
		if !strings.Contains(strings.Join(s.Problems, "\n"), want) {
			t.Errorf("no %q in %q", want, s.Problems)
		}
	}
	page := get[wire.List[wire.RejectedEvent]](r, "/v1/rejected-events?limit=2")
	rest := get[wire.List[wire.RejectedEvent]](r, "/v1/rejected-events?cursor="+page.NextCursor)
	same(t, "rejected", []any{page.Items[0].Sequence, len(page.Items), rest.Items[0].Body, len(rest.Items), rest.NextCursor}, []any{3, 2, "junk", 1, ""})
	same(t, "tenants", get[wire.List[wire.Tenant]](r, "/v1/tenants").Items, []wire.Tenant{{Name: "acme", Endpoints: 1}})
	config := get[wire.Config](r, "/v1/config")
	same(t, "config", []any{config.Settings["fsync"], config.Limits.EventBytes, config.Defaults.Timeout}, []any{"always", 1 << 20, "10s"})
	r.refused(503, "", "no dispatcher", "POST "+path+"/ping", "")
}
