package bench

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

// token is the admin token of every process that this run starts.
var token = "bench-" + rand.Text()

// get returns the body of a 200.
func get(ctx context.Context, url string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, stallTime)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	status, body, err := exchange(http.DefaultClient, req)
	if err != nil {
		return nil, err
	}
	if status != http.StatusOK {
		return nil, fmt.Errorf("GET %s: status %d: %s", url, status, body)
	}
	return body, nil
}

// exchange sends a request with the admin token, and reads the whole response.
func exchange(client *http.Client, req *http.Request) (status int, body []byte, err error) {
	req.Header.Set("Authorization", "Bearer "+token)
	resp, err := client.Do(req)
	if err != nil {
		return 0, nil, err
	}
	defer resp.Body.Close()
	if resp.ContentLength != 0 {
		body, err = io.ReadAll(resp.Body)
	}
	return resp.StatusCode, body, err
}

// worker is one of the goroutines of parallel.
type worker struct {
	client *http.Client
	// buf is reused for the bodies of its requests.
	buf []byte
}

// post requires a 2xx. It waits and tries again while the response is 503, as a producer would.
func (w *worker) post(ctx context.Context, url, contentType string, body []byte) error {
	const maxAttempts = 30
	for attempt := 1; ; attempt++ {
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
		if err != nil {
			return err
		}
		req.Header.Set("Content-Type", contentType)
		status, response, err := exchange(w.client, req)
		if err != nil {
			return err
		}
		if status/100 == 2 {
			return nil
		}
		if status != http.StatusServiceUnavailable || attempt == maxAttempts {
			return fmt.Errorf("POST %s: status %d: %s", url, status, response)
		}
		if !retry.Sleep(ctx, time.Second) {
			return ctx.Err()
		}
	}
}

// parallel calls do for 0 to n-1 from a number of workers, and stops at the first error.
func parallel(ctx context.Context, workers, n int, do func(ctx context.Context, w *worker, i int) error) error {
	client := &http.Client{Timeout: stallTime, Transport: &http.Transport{MaxIdleConnsPerHost: workers}}
	defer client.CloseIdleConnections()
	var taken atomic.Int64
	group, failed := errgroup.WithContext(ctx)
	for range workers {
		group.Go(func() error {
			w := &worker{client: client}
			for failed.Err() == nil {
				i := int(taken.Add(1)) - 1
				if i >= n {
					break
				}
				if err := do(ctx, w, i); err != nil {
					return err
				}
			}
			return ctx.Err()
		})
	}
	return group.Wait()
}
