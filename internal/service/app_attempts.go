package service

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// An attempt's id in the Svix API has 27 characters after its prefix: the event's sequence in
// base 36, by which a list finds its place, and the random end of the native id.
const (
	attemptPrefix    = "atmpt_"
	attemptSeqLength = 11
	attemptOwnLength = 16
)

// AppAttempt is an attempt as the Svix API shows it.
type AppAttempt struct {
	ID, MessageID, EndpointID string
	URL                       string
	At                        time.Time
	Duration                  time.Duration
	StatusCode                int
	// Response is the start of the answer's body, or the reason why there was no answer.
	Response  string
	Succeeded bool
	// Manual is set for the attempts of a resend or a recovery.
	Manual bool
}

func appAttemptOf(messageID string, o model.Outcome) AppAttempt {
	a := o.Attempt
	own := a.ID[max(len(a.ID)-attemptOwnLength, 0):]
	view := AppAttempt{
		ID:        fmt.Sprintf("%s%0*s%s", attemptPrefix, attemptSeqLength, strconv.FormatUint(o.Seq, 36), own),
		MessageID: messageID, EndpointID: o.Endpoint, URL: a.URL, At: a.At.UTC(), Duration: a.Duration, StatusCode: a.StatusCode,
		Response: strings.ToValidUTF8(string(a.Response), "\ufffd"), Succeeded: o.Status == model.StatusDelivered, Manual: o.Round > 0,
	}
	if a.StatusCode == 0 {
		view.Response = a.Error
	}
	return view
}

// attemptMark returns the event sequence of the attempt that a window's iterator names.
func attemptMark(w Window) (uint64, error) {
	if w.Iterator == "" {
		return 0, nil
	}
	rest, ok := strings.CutPrefix(w.Iterator, attemptPrefix)
	seq, err := strconv.ParseUint(rest[:min(len(rest), attemptSeqLength)], 36, 64)
	if !ok || err != nil || seq == 0 {
		return 0, badIterator()
	}
	return seq, nil
}

// AttemptFilter selects attempts. An empty field selects all.
type AttemptFilter struct {
	MessageFilter
	// Takes is asked of each attempt of the selected messages.
	Takes func(AppAttempt) bool
}

// attemptsOf returns a message's attempts at some endpoints, newest first.
func (a AppDeliveries) attemptsOf(ctx context.Context, m Message, endpoints []string) ([]AppAttempt, error) {
	perEndpoint, err := gather(ctx, endpoints, func(ctx context.Context, endpoint string) ([]AppAttempt, error) {
		outcomes, err := a.history.index.AttemptOutcomes(ctx, m.Seq, endpoint)
		return each(outcomes, func(o model.Outcome) AppAttempt { return appAttemptOf(m.ID, o) }), err
	})
	all := slices.Concat(perEndpoint...)
	slices.SortStableFunc(all, func(x, y AppAttempt) int { return y.At.Compare(x.At) })
	return all, err
}

// offerAttempts gives a pager the attempts of one message, if the filter takes that.
func (a AppDeliveries) offerAttempts(ctx context.Context, page *pager[AppAttempt], m Message, endpoints []string, f AttemptFilter) error {
	if ok, err := f.takes(ctx, a.history, &m); err != nil || !ok {
		return err
	}
	attempts, err := a.attemptsOf(ctx, m, endpoints)
	if err != nil {
		return err
	}
	for _, attempt := range attempts {
		takes := func() (bool, error) {
			return page.window.holds(attempt.At) && (f.Takes == nil || f.Takes(attempt)), nil
		}
		if err := page.offer(m.Seq, attempt.ID, &attempt, takes); err != nil {
			return err
		}
	}
	return nil
}

// AttemptsOfMessage lists a message's attempts, newest first. endpoint may be empty, for all.
func (a AppDeliveries) AttemptsOfMessage(ctx context.Context, message, endpoint string, f AttemptFilter, w Window) (Slice[AppAttempt], error) {
	a.history.freshen(ctx)
	m, findErr := a.history.findMessage(ctx, message)
	mark, err := attemptMark(w)
	if err := firstError(findErr, err); err != nil {
		return Slice[AppAttempt]{}, err
	}
	endpoints := m.endpoints
	if endpoint != "" {
		ep, err := a.endpoints.find(ctx, endpoint)
		if err != nil {
			return Slice[AppAttempt]{}, err
		}
		endpoints = slices.DeleteFunc(slices.Clone(endpoints), func(id string) bool { return id != ep.ID })
	}
	page := newPager[AppAttempt](w, mark)
	err = a.offerAttempts(ctx, page, m, endpoints, f)
	return page.slice(), err
}

// AttemptsAtEndpoint lists an endpoint's attempts: the newest message's first, and of one message the newest.
func (a AppDeliveries) AttemptsAtEndpoint(ctx context.Context, endpoint string, f AttemptFilter, w Window) (Slice[AppAttempt], error) {
	ep, findErr := a.endpoints.find(ctx, endpoint)
	mark, err := attemptMark(w)
	if err := firstError(findErr, err); err != nil {
		return Slice[AppAttempt]{}, err
	}
	// An attempt after a time may belong to a message from long before it.
	q := history.DeliveryQuery{Endpoint: ep.ID, Since: Window{Before: w.After}.since(), Until: w.Before}
	if mark == 0 {
		a.history.freshen(ctx)
	} else if !w.Backward {
		q.Cursor = history.DeliveriesBelow(mark+1, ep.ID)
	}
	page := newPager[AppAttempt](w, mark)
	err = a.scan(ctx, q, func(d history.Delivery) (bool, error) {
		if d.Attempts == 0 || d.UpdatedAt.Before(w.After) {
			return false, nil
		}
		err := a.offerAttempts(ctx, page, deliveredMessage(d), []string{ep.ID}, f)
		return page.finished, err
	})
	return page.slice(), err
}

// Attempt reads one of a message's attempts.
func (a AppDeliveries) Attempt(ctx context.Context, message, id string) (AppAttempt, error) {
	found, err := a.AttemptsOfMessage(ctx, message, "", AttemptFilter{Takes: func(attempt AppAttempt) bool { return attempt.ID == id }}, Window{Limit: 1})
	if err != nil {
		return AppAttempt{}, err
	}
	if len(found.Items) == 0 {
		return AppAttempt{}, notFound("attempt", id)
	}
	return found.Items[0], nil
}
