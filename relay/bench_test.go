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

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/relay"
)

// Each of these benchmarks is one run of a fixed size; give them -benchtime 1x.

// load commits rows with size bytes of JSON each, in one transaction.
func (g *rig) load(rows, size int) {
	g.exec(`INSERT INTO outrider_outbox (tenant, type, data)
		SELECT 'acme', 'order.paid', '{"note":"' || repeat('x', ?) || '"}' FROM generate_series(1, ?)`, size-len(`{"note":""}`), rows)
	g.exec("CHECKPOINT")
}

// startSlot makes sure that what follows is read from the log, and not found in the table.
func (g *rig) startSlot() {
	g.insert("first")
	r := g.run()
	g.drained()
	for g.mode == relay.WAL && g.number("SELECT count(wal_position) FROM outrider_outbox_relay") == 0 {
		time.Sleep(10 * time.Millisecond)
	}
	r.stop()
}

// await returns once JetStream holds n events and the outbox is empty.
func (g *rig) await(n int) {
	for must(g.broker.Span(g.t.Context(), broker.Events))(g.t).Messages < uint64(n) ||
		g.number("SELECT count(*) FROM (SELECT 1 FROM outrider_outbox ORDER BY id LIMIT 1) n") > 0 {
		time.Sleep(10 * time.Millisecond)
	}
}

// BenchmarkDrain compares draining a backlog with publishing the same events from memory, in plain
// asynchronous batches, to the same stream of a new server.
func BenchmarkDrain(b *testing.B) {
	const rows, size, batch = 100_000, 1024, 500
	for _, tg := range []target{pollTarget, walTarget} {
		b.Run(tg.name, func(b *testing.B) {
			g := tg.start(b, "fsync=on").database(b)
			g.init()
			g.spawnNATS()
			g.startSlot()
			g.load(rows, size)
			began := time.Now()
			r := g.run()
			g.await(rows + 1)
			drained := rows / time.Since(began).Seconds()
			r.stop()
			body := must(g.broker.Event(b.Context(), 2))(b).Bytes

			_, url := g.spawnNATS()
			nc := must(nats.Connect(url))(b)
			defer nc.Close()
			js := must(jetstream.New(nc))(b)
			subject := must(js.Stream(b.Context(), string(broker.Events)))(b).CachedInfo().Config.Subjects[0]
			began = time.Now()
			for i := range rows {
				must(js.PublishAsync(subject, body, jetstream.WithMsgID(strconv.Itoa(i))))(b)
				if i%batch == batch-1 {
					<-js.PublishAsyncComplete()
				}
			}
			plain := rows / time.Since(began).Seconds()
			g.await(rows)

			b.ReportMetric(0, "ns/op")
			b.ReportMetric(drained, "relay-rows/s")
			b.ReportMetric(plain, "plain-msgs/s")
			b.ReportMetric(drained/plain, "ratio")
		})
	}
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
				_, url := g.spawnNATS()
				g.startSlot()
				g.load(rows, 256)
				p := g.spawnRelay(url, 3*time.Second)
				g.await(rows + 1)

				status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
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
