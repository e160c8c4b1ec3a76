package service

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

func TestExplainKeepsMessageAndHintApart(t *testing.T) {
	s := &Service{cfg: Config{Log: slog.New(slog.DiscardHandler)}}
	for _, c := range []struct {
		err  error
		want Error
	}{
		{
			fmt.Errorf("wrapped: %w", invalid("format", "%q is unknown", "a; b").WithHint("use binary")),
			Error{Kind: Invalid, Field: "format", Message: `"a; b" is unknown`, Hint: "use binary"},
		},
		{
			&envelope.Error{Field: "id", Reason: "is too long; shorten it", TooLarge: true},
			Error{Kind: TooLarge, Field: "id", Message: "is too long", Hint: "shorten it"},
		},
		{registry.ErrNotFound, Error{Kind: NotFound, Message: "it has been deleted"}},
		{
			broker.ErrUnserved,
			Error{Kind: Unavailable, Message: broker.ErrUnserved.Error(), RetryAfter: time.Second,
				Hint: "have the operator start one, or change the endpoint's region"},
		},
	} {
		if got := s.Explain(c.err); *got != c.want {
			t.Errorf("%v: got %#v, want %#v", c.err, *got, c.want)
		}
	}
}

func TestExplainLogsAnInternalFailureAndHidesItsCause(t *testing.T) {
	var log strings.Builder
	s := &Service{cfg: Config{Log: slog.New(slog.NewTextHandler(&log, nil))}}
	got := s.Explain(errors.New("dial nats.internal: refused"))
	if got.Kind != Unavailable || strings.Contains(got.Error(), "nats.internal") {
		t.Errorf("got %#v", *got)
	}
	if !strings.Contains(log.String(), "nats.internal") {
		t.Errorf("the log has %q", log.String())
	}
}
