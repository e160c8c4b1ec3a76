package broker

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/retry"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// SpoolStream holds the pages of the regions that cannot take them now.
const SpoolStream stream.Name = "OUTRIDER_SPOOL"

const spoolPrefix = "outrider.spool."

// Spool keeps first attempts in the hub's account while their region's own account is full or out
// of reach. A page's subject names its region, its tenants' share and its lane.
type Spool struct {
	conn   *stream.Conn
	stream stream.Stream
}

func spoolSubject(region, share, lane string) string {
	return spoolPrefix + region + "." + share + "." + lane
}

func spoolShare(subject string) int {
	share, _ := strconv.Atoi(strings.Split(subject, ".")[3]) // only Add writes here
	return share
}

// Add stores deliveries, each endpoint's in order.
func (sp Spool) Add(ctx context.Context, region string, entries []model.LaneEntry) error {
	bySubject := map[string][]model.LaneEntry{}
	for _, e := range entries {
		subject := spoolSubject(region, strconv.Itoa(model.ShareOf(e.Event.Tenant)), strconv.Itoa(e.Queue.Lane()))
		bySubject[subject] = append(bySubject[subject], e)
	}
	var msgs []stream.Outgoing
	for subject, rest := range bySubject {
		for len(rest) > 0 {
			page, n := model.EncodeLanePage(rest)
			msgs = append(msgs, stream.Outgoing{Subject: subject, Body: page})
			rest = rest[n:]
		}
	}
	return sp.stream.Append(ctx, msgs...)
}

// Pages counts the pages that some shares have for a region.
func (sp Spool) Pages(ctx context.Context, region string, shares model.ShareSet) (pages uint64, err error) {
	counts, err := sp.stream.Counts(ctx, spoolSubject(region, "*", "*"))
	for subject, n := range counts {
		if shares.Has(spoolShare(subject)) {
			pages += n
		}
	}
	return pages, err
}

// Drain hands over, in order, the deliveries that some shares have for a region now, and removes
// what handle has taken. It returns the number of pages.
func (sp Spool) Drain(ctx context.Context, region string, shares model.ShareSet, handle func([]model.LaneEntry) error) (pages int, err error) {
	filter := spoolSubject(region, "*", "*")
	last, err := position(sp.stream.Last(ctx, filter))
	if err != nil {
		return 0, err
	}
	err = sp.stream.ScanThrough(ctx, filter, 1, last, func(msgs []stream.Message) error {
		var entries []model.LaneEntry
		taken := map[int]uint64{} // the last page of each share
		for _, m := range msgs {
			if share := spoolShare(m.Subject); shares.Has(share) {
				page, err := decodeLanePage(region, m)
				if errors.Is(err, model.ErrNewerFormat) {
					return err
				}
				entries = append(entries, page.Entries...)
				taken[share] = m.Seq
				pages++
			}
		}
		if len(entries) > 0 {
			if err := handle(entries); err != nil {
				return err
			}
		}
		for _, share := range slices.Sorted(maps.Keys(taken)) {
			// Giving up here would have these pages handed over again.
			err := retry.Do(ctx, sp.conn.Log(), "clear the spool", func() error {
				return sp.stream.Purge(ctx, spoolSubject(region, strconv.Itoa(share), "*"), taken[share]+1)
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	return pages, err
}
