package send

import (
	"cmp"
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// smallBody is the most that is copied behind the header to leave in one write.
const smallBody = 15 << 10

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// request is what an attempt sends, apart from its headers.
type request struct {
	method string
	body   []byte
	number int
	// stored says that the attempt goes into the history. Those of pings and handshakes do not.
	stored bool
}

// send makes one attempt within the endpoint's timeout. headers appends the request's own header
// lines.
//
// Two things are tried once more before they count. A request that was lost on a reused connection
// goes again on a new one, under the next number. A 401 to an OAuth token goes again with a fresh token.
func (t *Target) send(ctx context.Context, req request, headers func([]byte, *Response) ([]byte, error)) (Response, error) {
	buf := buffers.Get().(*[]byte)
	defer buffers.Put(buf)
	next := model.Attempt{Number: req.number, At: time.Now(), URL: t.shownURL}
	m := message{deadline: next.At.Add(t.ep.Timeout), needsBody: req.method == http.MethodGet}
	m.once = t.reuse.paused(next.At)
	m.fresh = m.once
	for refused := ""; ; {
		a := Response{Attempt: next}
		a.ID = model.NewID("att_")
		head := append(append((*buf)[:0], req.method...), t.head...)
		var (
			token string
			err   error
		)
		if t.oauth != nil {
			if token, err = t.oauth.get(ctx, m.deadline, refused); err != nil {
				err = a.fail(ctx, err, m.deadline)
				a.Error = t.mask.text(a.Error)
				return a, err
			}
			head = appendHeader(head, "Authorization", "Bearer "+token)
		}
		if head, err = headers(head, &a); err != nil {
			return a, err
		}
		m.head, m.rest = append(head, "\r\n"...), req.body
		if len(req.body) <= smallBody {
			m.head, m.rest = append(m.head, req.body...), nil
		}
		*buf = m.head
		if err := t.c.exchange(ctx, &t.origin, m, &a); err != nil {
			return a, err
		}
		t.reuse.observe(&a)
		switch {
		case a.stale():
			cause := "on a reused connection: " + cmp.Or(t.mask.with(token).text(a.Error), "the subscriber closed it with a 408")
			next.Lost = model.LostRequest{ID: a.ID, At: a.At, Duration: a.Duration, Error: cause}
			next.Number++
			next.At = time.Now()
			m.fresh = true
		case a.StatusCode == http.StatusUnauthorized && t.oauth != nil && refused == "":
			refused = token
		default:
			t.describe(&a, head, token, req.stored)
			return a, nil
		}
	}
}
