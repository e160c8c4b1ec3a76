package delivery

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

func TestPayloadsGoButForDeadLetters(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{"--store-payloads=false", "--payload-retention=1s"} {
		t.Run(flag, func(t *testing.T) {
			a := startApart(t, flag)
			a.dispatcher()
			sub, ep := a.subscribe(script(rig.Status(200), rig.Status(400)), obj{"ordered": true})
			sent := a.burst(2, obj{"data": "a private matter"})
			delivered, dead := a.hub.WaitDelivery(ep, sent[0], "delivered"), a.hub.WaitDelivery(ep, sent[1], "dead")
			a.until("only the dead letter to hold a payload", func() bool { return a.copies("a private matter") == "OUTRIDER_DEAD " })

			event := a.get(rig.T(a.tenant) + "/events/" + delivered.String("webhook_id"))
			a.equal("payload", event["payload"], nil)
			a.equal("hash", event.String("payload_sha256"), fmt.Sprintf("%x", sha256.Sum256(sub.Requests()[0].Body)))
			a.hub.Do(410, "POST", a.path(delivered)+"/retry", nil)

			a.retry(dead)
			a.hub.WaitDelivery(ep, sent[1], "delivered")
			a.equal("replayed body", string(sub.Requests()[2].Body), string(sub.Requests()[1].Body))
			a.until("the last copy to go", func() bool { return a.copies("a private matter") == "" })
		})
	}
}

// copies names the stream of each stored message that has a text in it.
func (a apart) copies(text string) (streams string) {
	nc, err := nats.Connect(a.nats.URL())
	check(a, err)
	defer nc.Close()
	js, err := jetstream.New(nc)
	check(a, err)
	for info := range js.ListStreams(a.Context()).Info() {
		stream, err := js.Stream(a.Context(), info.Config.Name)
		check(a, err)
		for seq := max(info.State.FirstSeq, 1); seq <= info.State.LastSeq; seq++ {
			m, err := stream.GetMsg(a.Context(), seq)
			if errors.Is(err, jetstream.ErrMsgNotFound) {
				continue
			}
			check(a, err)
			if bytes.Contains(m.Data, []byte(text)) {
				streams += info.Config.Name + " "
			}
		}
	}
	return streams
}

func TestPayloadsLeaveTheDisk(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{"--store-payloads=false", "--payload-retention=1s"} {
		t.Run(flag, func(t *testing.T) {
			t.Parallel()
			// A sync for each write, which also has a large batch staged in files of its own.
			s := newScene(t, rig.StartHub(t, nil, "serve", append([]string{flag}, rig.Loopback...)...))
			sub, ep := s.subscribe(script(rig.Status(500)), often("1ms"))
			s.burst(30, obj{"data": "a delivered matter"})
			s.waitAll(ep, "delivered", 30)
			s.hub.Send(s.tenant+"-without-endpoints", obj{"data": "an unwanted matter"})
			s.onDisk("a delivered matter")
			s.onDisk("an unwanted matter")

			sub.Answer(rig.Status(400))
			dead := s.hub.WaitDelivery(ep, s.hub.Send(s.tenant, obj{"data": "a dead matter"}), "dead")
			s.onDisk("a dead matter", "OUTRIDER_DEAD")
			s.hub.Do(200, "POST", s.path(dead)+"/discard", nil)
			s.onDisk("a dead matter")
		})
	}
}

// onDisk waits until the only files of the data directory that have a text are of these streams.
func (s scene) onDisk(text string, streams ...string) {
	s.Helper()
	var found []string
	defer func() {
		if s.Failed() {
			s.Logf("%q is in %v, want %v", text, found, streams)
		}
	}()
	s.until(text+" to leave the disk", func() bool {
		found = nil
		err := filepath.WalkDir(s.hub.Dir, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			data, err := os.ReadFile(path)
			if bytes.Contains(data, []byte(text)) {
				found = append(found, path)
			}
			return err
		})
		if errors.Is(err, fs.ErrNotExist) {
			return false // the server has just removed or renamed a file
		}
		check(s, err)
		return slices.EqualFunc(found, streams, strings.Contains)
	})
}
