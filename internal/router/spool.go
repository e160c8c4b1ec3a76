package router

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// This file keeps a region with its own NATS account from holding up a router. When such a region
// fails a write, its outlet closes, and its deliveries wait in the hub's spool until it opens again.

const (
	// regionPatience is how long one operation on such a region may take.
	regionPatience = 2 * time.Second
	// roomEvery is how often its quota is looked at.
	roomEvery = time.Second
	// restFactor keeps an outlet closed for a multiple of the time for which it held the loop up.
	restFactor = 5
	// fewPages is a spool so short that tenants may wait while it is emptied.
	fewPages = 500
)

var (
	errRegion  = errors.New("the region's account failed")
	errSpooled = errors.New("the region takes no deliveries now")
)

// closure says why an outlet was closed, and how long to leave it so.
type closure struct {
	cause error
	rest  time.Duration
}

// close does nothing to an outlet that is not open. lost is how long its failure held the loop up.
func (o *outlet) close(cause error, lost time.Duration) {
	if o.open {
		o.open = false
		o.spooling = true
		o.closed <- closure{cause, restFactor * lost}
	}
}

// inRegion is retry for an operation on a region's streams. If those are in an account of their
// own, it tries only once, and then returns errRegion.
func (p *pipeline) inRegion(ctx context.Context, region, what string, op func(context.Context) error) error {
	var failure error
	err := p.retry(ctx, what, func() error {
		if !p.b.Accounts.Apart(region) {
			return op(ctx)
		}
		patient, cancel := context.WithTimeout(ctx, regionPatience)
		defer cancel()
		if err := op(patient); err != nil {
			failure = fmt.Errorf("%w to %s: %w", errRegion, what, err)
		}
		return ctx.Err()
	})
	return cmp.Or(err, failure)
}

// closeIfFull also closes an outlet if an earlier router has written to the spool since it opened.
func (p *pipeline) closeIfFull(ctx context.Context, o *outlet) {
	if !p.b.Accounts.Apart(o.region) {
		return
	}
	cause := p.b.Accounts.CheckRoom(ctx, o.region)
	if pages, _ := p.b.Spool.Pages(ctx, o.region, p.shares); pages > 0 { // the next look makes up for a failure
		cause = errSpooled
	}
	if cause != nil {
		_ = p.do(ctx, func() { o.close(cause, 0) }) // it fails only when the pipeline ends
	}
}

// spool stores what the round has for a region in the hub's account. Notices are left out.
func (p *pipeline) spool(ctx context.Context, o *outlet) error {
	entries := slices.DeleteFunc(o.entries, func(e model.LaneEntry) bool { return e.Notice })
	for _, d := range o.direct {
		entries = append(entries, model.LaneEntry{Delivery: d})
	}
	return p.retry(ctx, "spool deliveries", func() error { return p.b.Spool.Add(ctx, o.region, entries) })
}

// emptySpool carries the spool to the lanes of an outlet that is not open. When it returns nil the
// spool is empty, and the region's new deliveries wait.
func (p *pipeline) emptySpool(ctx context.Context, o *outlet) error {
	carry := func(entries []model.LaneEntry) error {
		if err := p.b.Accounts.CheckRoom(ctx, o.region); err != nil {
			return err
		}
		newest := slices.MaxFunc(entries, func(a, b model.LaneEntry) int { return cmp.Compare(a.Revision, b.Revision) })
		if _, err := p.awaitCopy(ctx, o.region, newest.Revision); err != nil {
			return err
		}
		_, err := o.writer.Write(ctx, entries)
		return err
	}
	for pages := fewPages; pages >= fewPages; {
		var err error
		if pages, err = p.b.Spool.Drain(ctx, o.region, p.shares, carry); err != nil {
			return err
		}
	}
	if err := p.do(ctx, func() { o.spooling = false }); err != nil {
		return err
	}
	_, err := p.b.Spool.Drain(ctx, o.region, p.shares, carry)
	return err
}

// forgetRemovedRegions takes the writers of regions that have been removed out of the routing record.
func (p *pipeline) forgetRemovedRegions(ctx context.Context) error {
	removed := map[string]bool{}
	for _, w := range p.claimed.Writers {
		inUse := func(ep *model.Endpoint) bool { return ep.Region == w.Region }
		if p.b.Accounts.Gone(w.Region) && !slices.ContainsFunc(p.reg.AllEndpoints(), inUse) {
			removed[w.Region] = true
		}
	}
	if len(removed) == 0 {
		return nil
	}
	forget := func(r *model.Routing) {
		r.Writers = slices.DeleteFunc(r.Writers, func(w model.Writer) bool { return removed[w.Region] })
	}
	forget(&p.claimed)
	return p.changeRecord(ctx, forget)
}
