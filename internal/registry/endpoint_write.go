package registry

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

var (
	// ErrEndpointLimit reports that a tenant is at a limit of its own.
	ErrEndpointLimit = errors.New("the tenant is at its limit of endpoints")
	// ErrTooManyEndpoints reports that a tenant is at Config.MaxEndpoints.
	ErrTooManyEndpoints = errors.New("too many endpoints")
	// ErrIDUsed reports that a new endpoint was given the id of another, or of a deleted one.
	ErrIDUsed = errors.New("the id belongs to another endpoint, or to one that was deleted")
	// ErrMoving reports a change of region while the last one is still under way.
	ErrMoving = errors.New("the endpoint is still moving to another region; try again when it has arrived")
)

func (r *Registry) entry(ep *model.Endpoint, s model.Secrets) (stream.Entry, error) {
	var err error
	ep.URL = MaskURL(s.URL)
	if ep.Sealed, err = r.cfg.Master.ForRegion(ep.Region).seal(ep, s); err != nil {
		return stream.Entry{}, err
	}
	value, err := model.Marshal(ep)
	return stream.Entry{Key: endpointKey(ep.Region, ep.ID), Value: value, Revision: ep.Revision}, err
}

func (r *Registry) prepareRegion(ctx context.Context, region string) error {
	if err := model.CheckRegion(region); err != nil {
		return err
	}
	return r.SetUpRegion(ctx, region)
}

// Create stores an endpoint that began as NewEndpoint. Its settings must have been validated.
func (r *Registry) Create(ctx context.Context, ep model.Endpoint, s model.Secrets) (*model.Endpoint, error) {
	if err := r.prepareRegion(ctx, ep.Region); err != nil {
		return nil, err
	}
	h := fnv.New32a()
	_, _ = h.Write([]byte(ep.Tenant)) // a hash never fails
	admit := &r.admit[h.Sum32()%uint32(len(r.admit))]
	admit.Lock()
	defer admit.Unlock()
	err := r.retry(ctx, func() error {
		if err := r.checkSpace(&ep); err != nil {
			return err
		}
		ep.CreatedAt = time.Now().UTC()
		ep.UpdatedAt, ep.Revision = ep.CreatedAt, 0
		err := r.store(ctx, &ep, s, "")
		if errors.Is(err, stream.ErrConflict) {
			return r.explainConflict(ctx, &ep)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return &ep, nil
}

// checkSpace refuses a new endpoint if its tenant has as many as it may. WebSub subscriptions do not count.
func (r *Registry) checkSpace(ep *model.Endpoint) error {
	if ep.WebSub != nil {
		return nil
	}
	own := slices.DeleteFunc(r.Endpoints(ep.Tenant), func(e *model.Endpoint) bool { return e.WebSub != nil })
	limits, err := r.Limits(ep.Tenant)
	switch {
	case err != nil:
		return err
	case limits.Endpoints > 0 && len(own) >= limits.Endpoints:
		return fmt.Errorf("%w, which is %d", ErrEndpointLimit, limits.Endpoints)
	case limits.Endpoints == 0 && len(own) >= r.cfg.MaxEndpoints:
		return fmt.Errorf("%w: a tenant may have %d", ErrTooManyEndpoints, r.cfg.MaxEndpoints)
	}
	return nil
}

// explainConflict returns stream.ErrConflict if creating an endpoint may be tried again, which is
// not so if its id has been used.
func (r *Registry) explainConflict(ctx context.Context, ep *model.Endpoint) error {
	existing, err := r.table.Get(ctx, endpointKey(ep.Region, ep.ID))
	switch {
	case err != nil:
		return err
	case existing.Revision != 0:
		return ErrIDUsed
	}
	return stream.ErrConflict
}

// Update applies an owner's change to a copy of an endpoint and stores it. change may be called
// more than once. A new URL drops the Consent; a new Region starts a move, during which Region
// stays as it was.
func (r *Registry) Update(ctx context.Context, id string, change func(*model.Endpoint, *model.Secrets) error) (*model.Endpoint, error) {
	return r.Amend(ctx, id, func(ep *model.Endpoint, s *model.Secrets) error {
		region, moveTo, target := ep.Region, ep.MoveTo, s.URL
		if err := change(ep, s); err != nil {
			return err
		}
		ep.Edits++
		ep.UpdatedAt = time.Now().UTC()
		if s.URL != target {
			ep.Target, ep.Consent = ep.Target+1, nil
		}
		if ep.Region == region {
			return nil
		}
		if moveTo != "" && moveTo != ep.Region {
			return ErrMoving
		}
		err := r.prepareRegion(ctx, ep.Region)
		ep.Region, ep.MoveTo = region, ep.Region
		return err
	})
}

// Amend is Update for Outrider's own bookkeeping, which is no edit.
func (r *Registry) Amend(ctx context.Context, id string, change func(*model.Endpoint, *model.Secrets) error) (*model.Endpoint, error) {
	var ep *model.Endpoint
	err := r.retry(ctx, func() error {
		var (
			s   model.Secrets
			err error
		)
		if ep, s, err = r.editable(id); err != nil {
			return err
		}
		previousUID := ep.UID
		if err := change(ep, &s); err != nil {
			return err
		}
		return r.store(ctx, ep, s, previousUID)
	})
	if err != nil {
		return nil, err
	}
	return ep, nil
}

// editable returns a deep copy of an endpoint, with its secrets.
func (r *Registry) editable(id string) (*model.Endpoint, model.Secrets, error) {
	shared, ok := r.Endpoint(id)
	if !ok {
		return nil, model.Secrets{}, ErrNotFound
	}
	s, err := r.Secrets(shared)
	if err != nil {
		return nil, s, err
	}
	value, err := model.Marshal(shared)
	if err != nil {
		return nil, s, err
	}
	ep, err := decodeEndpoint(stream.Entry{Value: value, Revision: shared.Revision})
	return ep, s, err
}

// Pause holds an endpoint's deliveries.
func (r *Registry) Pause(ctx context.Context, id string) (*model.Endpoint, error) {
	return r.Amend(ctx, id, func(ep *model.Endpoint, _ *model.Secrets) error {
		if ep.PausedAt.IsZero() {
			ep.PausedAt = time.Now().UTC()
		}
		return nil
	})
}

// Resume lifts a pause, a suspension or a disabling, and closes the breaker.
func (r *Registry) Resume(ctx context.Context, id string) (*model.Endpoint, error) {
	var wasHeld bool
	ep, err := r.Amend(ctx, id, func(ep *model.Endpoint, _ *model.Secrets) error {
		h, err := r.b.State.Health(ctx, ep.Queue())
		h = ep.Current(h)
		wasHeld = h.Suspended || h.Disabled
		ep.PausedAt, ep.Resumes = time.Time{}, ep.Resumes+1
		ep.Muted = false
		ep.Abandoned = false
		return err
	})
	if err != nil || !wasHeld {
		return ep, err
	}
	return ep, r.b.Inbox.Raise(ctx, model.Alert{
		ID: fmt.Sprintf("%s/resumed/%d", ep.ID, ep.Resumes), Type: model.AlertResumed,
		Data: model.AlertData{Tenant: ep.Tenant, Endpoint: ep.ID, Region: ep.Region, Reason: "resumed by its owner"},
	})
}

// Delete removes an endpoint and its secrets at once. The router then cancels its queue.
func (r *Registry) Delete(ctx context.Context, id string) error {
	_, err := r.Amend(ctx, id, func(ep *model.Endpoint, s *model.Secrets) error {
		ep.Deleted, *s = true, model.Secrets{}
		return nil
	})
	return err
}

// Forget removes the last trace of a deleted endpoint.
func (r *Registry) Forget(ctx context.Context, ep *model.Endpoint) error {
	_, err := r.swap(ctx, stream.Entry{Key: endpointKey(ep.Region, ep.ID), Revision: ep.Revision})
	return err
}

// FinishMove gives a moving endpoint to its new region, under that region's key, in one write.
func (r *Registry) FinishMove(ctx context.Context, id string) error {
	return r.retry(ctx, func() error {
		ep, s, err := r.editable(id)
		if err != nil || ep.MoveTo == "" {
			return err
		}
		leave := stream.Entry{Key: endpointKey(ep.Region, id), Revision: ep.Revision}
		earlier, err := r.table.Get(ctx, endpointKey(ep.MoveTo, id))
		if err != nil {
			return err
		}
		ep.Region, ep.MoveTo, ep.Revision = ep.MoveTo, "", earlier.Revision
		arrive, err := r.entry(ep, s)
		if err != nil {
			return err
		}
		_, err = r.swap(ctx, arrive, leave)
		return err
	})
}

// MaskURL hides the password in a URL, or the user name if it stands alone, and keeps the rest as written.
func MaskURL(raw string) string {
	scheme, rest, _ := strings.Cut(raw, "://")
	authority := rest
	if end := strings.IndexAny(rest, "/?#"); end >= 0 {
		authority = rest[:end]
	}
	at := strings.LastIndexByte(authority, '@')
	if _, err := url.Parse(raw); err != nil {
		at = strings.LastIndexByte(rest, '@') // the password may be what makes it malformed
	}
	if at < 0 {
		return raw
	}
	if user, password, _ := strings.Cut(rest[:at], ":"); password != "" {
		return scheme + "://" + user + ":***" + rest[at:]
	}
	return scheme + "://***" + rest[at:]
}
