package format

import (
	"bytes"
	"compress/gzip"
	"strings"
	"testing"
)

func gzipped(text string) []byte {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = w.Write([]byte(text)) // a buffer never fails
	_ = w.Close()
	return out.Bytes()
}

func TestEvents(t *testing.T) {
	run := share(t)

	run("a plain event keeps its data, and becomes a CloudEvent", func(s scene) {
		plain, _ := s.subscribe(obj{"format": "plain"})
		structured, _ := s.subscribe(nil)
		body := "\ufeff{\r\n \"data\": " + exactJSON + `, "type": "order.paid", "subject": "o-1", "id": null, "apiversion": "2"}`
		id := s.post(202, "/events", body, "Content-Type", "Application/JSON; charset=utf-8").JSON.String("id")
		r := plain.Wait(1)[0]
		s.equal("body", string(r.Body), exactJSON)
		s.equal("content type", r.Header.Get("Content-Type"), "application/json")
		event := structured.Wait(1)[0].Event()
		s.equal("time is set", event.String("time") != "", true)
		delete(event, "time")
		delete(event, "data")
		s.equal("attributes", event, obj{"specversion": "1.0", "id": id, "source": "/outrider/api", "type": "order.paid", "subject": "o-1", "apiversion": "2"})
		s.equal("a second id is the same", s.post(202, "/events", body).JSON.String("id") == id, false)
	})

	run("its own id comes before the key", func(s scene) {
		s.equal("id", s.post(202, "/events", obj{"type": "a", "id": "own"}, keyHeader, "k").JSON.String("id"), "own")
		s.post(200, "/events", obj{"type": "a", "id": "own"})
	})

	run("a broken CloudEvent is not taken for a plain event", func(s scene) {
		s.equal("field", s.post(400, "/events", obj{"specversion": "1.0", "type": "a", "source": "/s", "data": 1}).JSON.String("field"), "id")
		s.equal("field", s.post(400, "/events", obj{"type": "a", "data": 1}, "Content-Type", "application/cloudevents+json").JSON.String("field"), "specversion")
	})

	run("gzip is undone in every mode", func(s scene) {
		sub, _ := s.subscribe(obj{"format": "plain"})
		large := `"` + strings.Repeat("x", 200_000) + `"`
		event := `{"specversion":"1.0","source":"/s","type":"a","data":` + large
		s.post(202, "/events", gzipped(`{"type":"a","data":`+large+`}`), "Content-Encoding", "gzip")
		s.post(202, "/events", gzipped(event+`,"id":"1"}`), "Content-Encoding", "GZIP", "Content-Type", "application/cloudevents+json")
		s.post(202, "/events", gzipped(`[`+event+`,"id":"2"}]`), "Content-Encoding", "x-gzip", "Content-Type", "application/cloudevents-batch+json")
		s.post(202, "/events", gzipped(large), "Content-Encoding", "gzip", "ce-specversion", "1.0", "ce-id", "3", "ce-source", "/s", "ce-type", "a")
		for _, r := range sub.Wait(4) {
			s.equal("body", string(r.Body), large)
		}
	})

	run("the limit is on the inflated size, and damage is refused", func(s scene) {
		sized := func(n int) []byte {
			const frame = `{"type":"a","data":""}`
			return gzipped(`{"type":"a","data":"` + strings.Repeat("x", n-len(frame)) + `"}`)
		}
		s.post(413, "/events", sized(1<<20+1), "Content-Encoding", "gzip")
		whole := sized(1000)
		s.post(400, "/events", whole[:len(whole)-4], "Content-Encoding", "gzip")
		whole[len(whole)-5]++
		for _, body := range [][]byte{whole, []byte(`{"type":"order.paid"}`), []byte(`{}`)} {
			s.equal("field", s.post(400, "/events", body, "Content-Encoding", "gzip").JSON.String("field"), "Content-Encoding")
		}
		s.equal("field", s.post(400, "/events", `{"type":"a"}`, "Content-Encoding", "br").JSON.String("field"), "Content-Encoding")
		s.post(202, "/events", sized(1<<20), "Content-Encoding", "gzip")
		s.equal("events", len(s.hub.List(s.path("/events"))), 1)
	})
}
