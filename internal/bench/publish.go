package bench

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

const (
	publishers = 64
	eventSize  = 1 << 10
	// numberKey comes before an event's number in its data.
	numberKey = `"bench_n":`
)

// token is the admin token of every process that this run starts.
var token = "bench-" + rand.Text()

var filler = strings.Repeat("the quick brown fox jumps over the lazy dog ", (256<<10)/44+1)

// appendEvent adds an event of exactly size bytes.
func appendEvent(dst []byte, source, kind string, n, size int) []byte {
	start := len(dst)
	dst = strconv.AppendInt(append(dst, `{"specversion":"1.0","id":"`...), int64(n), 10)
	dst = append(append(append(append(dst, `","source":"`...), source...), `","type":"`...), kind...)
	dst = strconv.AppendInt(append(dst, `","datacontenttype":"application/json","data":{`+numberKey...), int64(n), 10)
	dst = append(dst, `,"text":"`...)
	return append(append(dst, filler[:size-(len(dst)-start)-3]...), `"}}`...)
}

type client struct{ *http.Client }

func newClient() client {
	return client{&http.Client{Timeout: 2 * time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: publishers}}}
}

// post requires a 2xx. It waits and tries again while the answer is 503, as a producer would.
func (c client) post(ctx context.Context, url, contentType string, body []byte) ([]byte, error) {
	for try := 1; ; try++ {
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
		if err != nil {
			return nil, err
		}
		req.Header.Set("Content-Type", contentType)
		req.Header.Set("Authorization", "Bearer "+token)
		resp, err := c.Do(req)
		if err != nil {
			return nil, err
		}
		var answer []byte
		if resp.ContentLength != 0 {
			answer, err = io.ReadAll(resp.Body)
		}
		resp.Body.Close()
		if resp.StatusCode/100 == 2 {
			return answer, err
		}
		if resp.StatusCode != http.StatusServiceUnavailable || try == 30 || !retry.Sleep(ctx, time.Second) {
			return nil, fmt.Errorf("POST %s: %s: %s", url, resp.Status, answer)
		}
	}
}

// each calls do for 0 to n-1, from a number of goroutines that each have a buffer of their own.
func each(ctx context.Context, workers, n int, do func(ctx context.Context, c client, i int, buf *[]byte) error) error {
	c := newClient()
	defer c.CloseIdleConnections()
	var next atomic.Int64
	g, failed := errgroup.WithContext(ctx)
	for range workers {
		g.Go(func() error {
			var buf []byte
			for i := int(next.Add(1)) - 1; i < n && failed.Err() == nil; i = int(next.Add(1)) - 1 {
				if err := do(ctx, c, i, &buf); err != nil {
					return err
				}
			}
			return ctx.Err()
		})
	}
	return g.Wait()
}

// publish posts events one by one, as fast as they are taken or, if rate is not 0, that many a
// second. route gives each event's URL and type.
func publish(ctx context.Context, s *sink, events, rate, size int, route func(n int) (url, kind string)) error {
	source, began := "/bench/"+rand.Text()[:8], time.Now()
	return each(ctx, publishers, events, func(ctx context.Context, c client, n int, buf *[]byte) error {
		if rate > 0 {
			retry.Sleep(ctx, time.Until(began.Add(time.Duration(n)*time.Second/time.Duration(rate))))
		}
		url, kind := route(n)
		*buf = appendEvent((*buf)[:0], source, kind, n, size)
		s.sent[n].Store(s.now())
		_, err := c.post(ctx, url, "application/cloudevents+json", *buf)
		return err
	})
}
