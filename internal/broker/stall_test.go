package broker_test

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// lineCounter counts the lines of a log that have a text.
type lineCounter struct {
	text  string
	lines atomic.Int64
}

func (c *lineCounter) Write(line []byte) (int, error) {
	if strings.Contains(string(line), c.text) {
		c.lines.Add(1)
	}
	return len(line), nil
}

// The consumer's heartbeats go on arriving, so the client library sees nothing wrong.
func TestFollowerThatStandsStillSaysSoAndStartsAgain(t *testing.T) {
	r := newRegion(t)
	var sent atomic.Int64
	url := lossyProxy(t, r.server, func(f frame) bool {
		return f.subject == "outrider.accepted" && sent.Add(1) == 2
	})
	log := &lineCounter{text: "a reader got nothing while the stream had more"}
	reader, err := broker.Connect(broker.Config{URL: url, Log: slog.New(slog.NewTextHandler(log, nil))})
	check(t, err)
	defer reader.Close()
	_, err = r.b.Events.Accept(t.Context(), incoming(t, 1, 2))
	check(t, err)

	ctx, cancel := context.WithTimeout(t.Context(), testenv.Timeout)
	defer cancel()
	var got []uint64
	errBoth := errors.New("both were read")
	err = reader.Events.Follow(ctx, 1, func(events []*model.Event, _ []broker.Rejection) error {
		for _, event := range events {
			got = append(got, event.Seq)
		}
		if len(got) >= 2 {
			return errBoth
		}
		return nil
	})
	if !errors.Is(err, errBoth) || !slices.Equal(got, []uint64{1, 2}) || log.lines.Load() != 1 {
		t.Errorf("read %v, logged %d stalls, and ended with %v", got, log.lines.Load(), err)
	}
}
