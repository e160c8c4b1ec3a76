// Package receiver is the subscriber's side of a webhook. A [Receiver] is an http.Handler that
// verifies each request, stores it before answering, and drops duplicates; its Run method then
// passes each delivery to a [Handler], again and again until that succeeds. [Middleware] is the
// verifying part alone. Each event of a batch becomes a delivery of its own.
//
//	202  stored
//	200  a duplicate of something stored
//	400  well signed, but no webhook-id or not a CloudEvent
//	401  the signature is missing, wrong or too old; only the log says which
//	413  larger than Config.MaxBodyBytes
//	503  the store failed, so the sender must try again
package receiver

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/outrider-webhooks/outrider/envelope/signature"
)

// storeTimeout is half of the time that Outrider gives an endpoint by default, so that a stuck
// store is reported as a 503 and not as a timeout.
const storeTimeout = 5 * time.Second

// Handler applies a delivery. If it returns an error or panics it is called again later, without
// end; to discard a delivery, return nil.
type Handler func(ctx context.Context, d *Delivery) error

// Receiver takes webhooks into a [Store] and works through them in the background.
type Receiver struct {
	cfg     Config
	gate    *gate
	store   Store
	handler Handler
	stored  chan struct{} // wakes Run
}

// New validates cfg and starts nothing: serve the Receiver over HTTP, and call [Receiver.Run].
func New(store Store, handler Handler, cfg Config) (*Receiver, error) {
	if store == nil || handler == nil {
		return nil, errors.New("receiver: a store and a handler are required")
	}
	gate, err := newGate(cfg)
	if err != nil {
		return nil, err
	}
	return &Receiver{cfg: gate.cfg, gate: gate, store: store, handler: handler, stored: make(chan struct{}, 1)}, nil
}

// ServeHTTP answers with a 2xx only once the delivery is in the store.
func (r *Receiver) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	body, ok := r.gate.admit(w, req)
	if !ok {
		return
	}
	records, err := newRecord(req.Header, body, time.Now()).members(len(r.cfg.Topics) > 0)
	if err != nil {
		r.cfg.Log.Warn("refused a malformed webhook", "remote", req.RemoteAddr, "error", err)
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}

	added, err := r.add(req.Context(), records)
	switch {
	case err != nil:
		r.cfg.Log.Error("could not store a webhook; the sender will retry", "webhook_id", req.Header.Get(signature.HeaderID), "error", err)
		http.Error(w, "could not store the delivery; try again", http.StatusServiceUnavailable)
	case added:
		w.WriteHeader(http.StatusAccepted)
		select {
		case r.stored <- struct{}{}:
		default:
		}
	default:
		w.WriteHeader(http.StatusOK)
	}
}

// add stores a request's deliveries, and reports whether any was new. If it fails half-way, the
// sender's retry repeats those that are stored, and they are dropped.
func (r *Receiver) add(ctx context.Context, records []record) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	anyAdded := false
	for _, rec := range records {
		id := rec.Header.Get(signature.HeaderID)
		encoded, err := rec.encode()
		if err != nil {
			return false, err
		}
		added, err := r.store.add(ctx, id, encoded, rec.ReceivedAt)
		if err != nil {
			return false, err
		}
		if !added {
			r.cfg.Log.Info("dropped a duplicate webhook", "webhook_id", id)
		}
		anyAdded = anyAdded || added
	}
	return anyAdded, nil
}
