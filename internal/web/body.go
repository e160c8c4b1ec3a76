package web

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/outrider-webhooks/outrider/internal/service"
)

const (
	// MaxBody bounds every body but that of events.
	MaxBody = 1 << 20
	// otherMemory is the budget for those bodies.
	otherMemory = 32 * MaxBody
	eventMemory = 128 << 20
	// freeBody is the size up to which a body is read outside the budget, so that slow uploads cannot
	// hold up ordinary requests. A connection's headers may already take more memory than this.
	freeBody    = 32 << 10
	budgetWait  = 5 * time.Second
	bodyTimeout = 30 * time.Second
)

// ErrSlowBody is the refusal of a body that did not arrive in time.
var ErrSlowBody = service.Errorf(service.Malformed, "", "the body took too long to arrive").WithHint("send it again, or in smaller parts")

// Budgets are an API's memory for bodies. Events have their own, so that a tenant's uploads cannot
// delay the intake of events.
type Budgets struct{ Events, Others Budget }

// NewBudgets allows events a number of bytes, by default 128 MiB, and at least the largest body.
func NewBudgets(events int64, largest int) Budgets {
	events = max(cmp.Or(events, eventMemory), int64(largest))
	return Budgets{Events: Budget{semaphore.NewWeighted(events)}, Others: Budget{semaphore.NewWeighted(otherMemory)}}
}

// Budget bounds the bytes of the large bodies that are being read or worked on.
type Budget struct{ bytes *semaphore.Weighted }

// Read reads at most limit bytes, counted after any gzip is undone. The caller releases held when it
// has finished with the body, also after an error.
func (b Budget) Read(w http.ResponseWriter, r *http.Request, limit int64, hint string) (body []byte, held int64, err error) {
	tooLarge := func() error {
		return service.Errorf(service.TooLarge, "", "the body is over the limit of %d bytes", limit).WithHint("%s", hint)
	}
	source, size, err := bodyOf(r, limit)
	if err != nil {
		return nil, 0, unreadable(err)
	}
	sizeKnown := size >= 0
	if size > limit {
		return nil, 0, tooLarge()
	}
	if !sizeKnown {
		if body, err = io.ReadAll(io.LimitReader(source, min(limit, freeBody)+1)); err != nil {
			return nil, 0, unreadable(err)
		}
		if int64(len(body)) > limit {
			return nil, 0, tooLarge()
		}
		if len(body) <= freeBody {
			return body, 0, nil
		}
		size = limit
	}
	if size > freeBody {
		ctx, cancel := context.WithTimeout(r.Context(), budgetWait)
		defer cancel()
		if b.bytes.Acquire(ctx, size) != nil {
			return nil, 0, service.Errorf(service.Unavailable, "", "too many large requests are being read").WithHint("try again")
		}
		held = size
		// Where the deadline cannot be set, the server's own applies.
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(bodyTimeout))
	}
	if sizeKnown {
		body = make([]byte, size)
		_, err = io.ReadFull(source, body)
	} else {
		var rest []byte
		rest, err = io.ReadAll(io.LimitReader(source, limit+1-int64(len(body))))
		body = append(body, rest...)
	}
	if err != nil {
		return nil, held, unreadable(err)
	}
	if int64(len(body)) > limit {
		return nil, held, tooLarge()
	}
	return body, held, nil
}

func unreadable(err error) error {
	if isBadGzip(err) {
		return service.Errorf(service.Malformed, "Content-Encoding", "is gzip, but the body is not valid gzip").
			WithHint("compress the body, or leave the header out")
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return ErrSlowBody
	}
	return service.Errorf(service.Malformed, "", "the body was cut short").WithHint("send it again")
}

// Release gives back what Read has held.
func (b Budget) Release(held int64) {
	if held > 0 {
		b.bytes.Release(held)
	}
}
