//go:build unix

package relay_test

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/synadia-io/orbit.go/jetstreamext"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/relay"
)

// Each of these benchmarks is one run of a fixed size; give them -benchtime 1x.

// load commits rows with size bytes of JSON each, perCommit at a time.
func (g *rig) load(rows, size, perCommit int) {
	for range rows / perCommit {
		g.exec(`INSERT INTO outrider_outbox (tenant, type, data)
			SELECT 'acme', 'order.paid', '{"note":"' || repeat('x', ?) || '"}' FROM generate_series(1, ?)`, size-len(`{"note":""}`), perCommit)
	}
	g.exec("CHECKPOINT")
}

// startSlot makes sure that what follows is read from the log, and not found in the table.
func (g *rig) startSlot() {
	g.insert("first")
	r := g.run()
	g.drained()
	testenv.Eventually(g.t, "the log to be read", func() bool {
		return g.mode != relay.WAL || g.number("SELECT count(wal_position) FROM outrider_outbox_relay") == 1
	})
	r.stop()
}

// await returns once JetStream holds n events and the outbox is empty.
func (g *rig) await(n int) {
	for must(g.broker.Events.Span(g.t.Context()))(g.t).Messages < uint64(n) ||
		g.number("SELECT count(*) FROM (SELECT 1 FROM outrider_outbox ORDER BY id LIMIT 1) n") > 0 {
		time.Sleep(25 * time.Millisecond)
	}
}

// BenchmarkDrain compares draining a backlog with two loops that publish as many events from memory,
// each to a new server: one in atomic batches, which keep order through a failure, and one in
// asynchronous batches, which do not.
func BenchmarkDrain(b *testing.B) {
	const rows, size = 100_000, 1024
	for _, tg := range []target{pollTarget, walTarget} {
		b.Run(tg.name, func(b *testing.B) {
			g := tg.start(b, "fsync=on").database(b)
			g.init()
			g.spawnNATS()
			g.startSlot()
			g.load(rows, size, 100)
			began := time.Now()
			r := g.run()
			g.await(rows + 1)
			drained := rows / time.Since(began).Seconds()
			r.stop()

			sample := must(g.broker.Events.Get(b.Context(), 2))(b).Bytes
			atomic, async := rows/g.publishLoop(rows, sample, true).Seconds(), rows/g.publishLoop(rows, sample, false).Seconds()
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(drained, "relay-rows/s")
			b.ReportMetric(atomic, "atomic-msgs/s")
			b.ReportMetric(async, "async-msgs/s")
			b.ReportMetric(drained/atomic, "of-atomic")
			b.ReportMetric(drained/async, "of-async")
		})
	}
}

func (g *rig) publishLoop(n int, body []byte, atomic bool) time.Duration {
	const batch = 1000
	t, ctx := g.t, g.t.Context()
	server := g.spawnNATS()
	defer server.Kill()
	nc := must(nats.Connect(server.url()))(t)
	defer nc.Close()
	js := must(jetstream.New(nc))(t)
	subject := must(js.Stream(ctx, string(broker.EventsStream)))(t).CachedInfo().Config.Subjects[0]
	began := time.Now()
	for at := 0; at < n; at += batch {
		msgs := make([]*nats.Msg, batch)
		for i := range msgs {
			msgs[i] = &nats.Msg{Subject: subject, Data: body, Header: nats.Header{jetstream.MsgIDHeader: {strconv.Itoa(at + i)}}}
		}
		if atomic {
			must(jetstreamext.PublishMsgBatch(ctx, js, msgs))(t)
			continue
		}
		for _, m := range msgs {
			must(js.PublishMsgAsync(m))(t)
		}
		<-js.PublishAsyncComplete()
	}
	took := time.Since(began)
	g.await(n)
	return took
}

// BenchmarkLatency measures, at 100 rows a second, from the commit returning to the time that the
// stream gives the event. Polling has its default interval of 100 ms.
func BenchmarkLatency(b *testing.B) {
	const rows = 1000
	for _, tg := range []target{pollTarget, walTarget, notifyTarget} {
		b.Run(tg.name, func(b *testing.B) {
			g := tg.start(b, "fsync=on").database(b)
			g.init()
			g.spawnNATS()
			g.insert("first")
			g.run(func(cfg *relay.Config) { cfg.PollInterval = 0 })
			g.drained()

			var committed []time.Time
			tick := time.NewTicker(time.Second / 100)
			defer tick.Stop()
			for range rows {
				<-tick.C
				g.insert("order.paid")
				committed = append(committed, time.Now())
			}
			var waits []float64
			for i, e := range g.events(rows + 1)[1:] {
				waits = append(waits, 1000*e.At.Sub(committed[i]).Seconds())
			}
			slices.Sort(waits)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(waits[rows/2], "p50-ms")
			b.ReportMetric(waits[rows*99/100], "p99-ms")
		})
	}
}

// BenchmarkMemory reports the peak resident memory of a relay process that drains a backlog.
func BenchmarkMemory(b *testing.B) {
	for _, tg := range []target{pollTarget, walTarget} {
		for _, rows := range []int{100_000, 1_000_000} {
			b.Run(fmt.Sprint(tg.name, "/", rows), func(b *testing.B) {
				g := tg.start(b).database(b)
				g.init()
				server := g.spawnNATS()
				g.startSlot()
				g.load(rows, 256, rows) // one transaction is the hardest case for log tailing
				p := g.spawnRelay(server)
				g.await(rows + 1)

				status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
				if err != nil {
					b.Skip("peak memory is read from Linux's /proc: ", err)
				}
				_, peak, _ := strings.Cut(string(status), "VmHWM:")
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(must(strconv.ParseFloat(strings.Fields(peak)[0], 64))(b)/1024, "peak-MiB")
			})
		}
	}
}
