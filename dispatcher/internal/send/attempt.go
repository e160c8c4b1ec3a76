package send

import (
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
// lines. A 401 to an OAuth token is tried once more with a fresh one before it counts.
func (t *Target) send(ctx context.Context, req request, headers func([]byte, *Response) ([]byte, error)) (Response, error) {
	buf := buffers.Get().(*[]byte)
	defer buffers.Put(buf)
	start := time.Now()
	deadline := start.Add(t.ep.Timeout)
	for refused := ""; ; {
		a := Response{Attempt: model.Attempt{ID: model.NewID("att_"), Number: req.number, At: start}}
		head, token := append(append((*buf)[:0], req.method...), t.head...), ""
		var err error
		if t.oauth != nil {
			if token, err = t.oauth.get(ctx, deadline, refused); err != nil {
				err = a.fail(ctx, err, deadline)
				return a, err
			}
			head = appendHeader(head, "Authorization", "Bearer "+token)
		}
		if head, err = headers(head, &a); err != nil {
			return a, err
		}
		head = append(head, "\r\n"...)
		rest := req.body
		if len(rest) <= smallBody {
			head, rest = append(head, rest...), nil
		}
		*buf = head
		err = t.c.exchange(ctx, &t.origin, head, rest, deadline, &a)
		if err != nil || a.StatusCode != http.StatusUnauthorized || t.oauth == nil || refused != "" {
			return a, err
		}
		refused = token
	}
}
