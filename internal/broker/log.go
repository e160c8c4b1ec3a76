package broker

import (
	"context"
	"errors"
	"fmt"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Log is the record of where each event was routed and of what became of each delivery.
type Log struct{ conn *stream.Conn }

// followPageBatch is how many pages a reader of the log takes at once. Each holds hundreds of records.
const followPageBatch = 32

func encodePages[T any, P model.Record[T]](subject string, records []T) []stream.Outgoing {
	var msgs []stream.Outgoing
	for _, page := range model.EncodePages[T, P](records) {
		msgs = append(msgs, stream.Outgoing{Subject: subject, Body: page})
	}
	return msgs
}

func decodePage[T any, P model.Record[T]](m stream.Message) (model.Page[T], error) {
	records, err := model.DecodePage[T, P](m.Data)
	if err != nil {
		return model.Page[T]{}, fmt.Errorf("message %d on %s: %w", m.Seq, m.Subject, err)
	}
	return model.Page[T]{Seq: m.Seq, At: m.Time.UTC(), Records: records}, nil
}

func followPages[T any, P model.Record[T]](ctx context.Context, conn *stream.Conn, s stream.Name, from uint64, handle func([]model.Page[T]) error) error {
	return conn.Stream(s).Follow(ctx, stream.FollowConfig{From: from, Batch: followPageBatch}, func(msgs []stream.Message) error {
		pages := make([]model.Page[T], len(msgs))
		for i, m := range msgs {
			page, err := decodePage[T, P](m)
			if errors.Is(err, model.ErrNewerFormat) {
				return err
			}
			if err != nil { // an edge can write here, and must not be able to stop the readers
				conn.Log().Error("skipped a record that cannot be read", "stream", s, "error", err)
				page = model.Page[T]{Seq: m.Seq, At: m.Time.UTC()}
			}
			pages[i] = page
		}
		return handle(pages)
	})
}

func readPage[T any, P model.Record[T]](m stream.Message, err error) (model.Page[T], error) {
	if err != nil {
		return model.Page[T]{}, err
	}
	return decodePage[T, P](m)
}

// RecordRoutes stores routes. They are in order of sequence only within a tenant.
func (l Log) RecordRoutes(ctx context.Context, routes []model.Route) error {
	return l.conn.Stream(RoutesStream).Append(ctx, encodePages(routesSubject, routes)...)
}

// LastRouted returns the sequence up to which every event has been routed.
func (l Log) LastRouted(ctx context.Context) (uint64, error) {
	routing, err := Routing(l).Get(ctx)
	return routing.Floor(model.AllShares), err
}

// lastRoute returns the sequence of the event whose route was recorded last, or 0.
func (l Log) lastRoute(ctx context.Context) (uint64, error) {
	page, err := readPage[model.Route](l.conn.Stream(RoutesStream).Last(ctx, routesSubject))
	if errors.Is(err, stream.ErrNotFound) {
		span, err := l.conn.Stream(RoutesStream).Span(ctx)
		if err == nil && span.Messages > 0 {
			err = fmt.Errorf("the last record of %s is damaged: %w", RoutesStream, ErrPositionLost)
		}
		return 0, err
	}
	if err == nil && len(page.Records) == 0 {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	return page.Records[len(page.Records)-1].Seq, nil
}

// FollowRoutes hands over the pages of Routes from sequence from on, until ctx ends or handle fails.
// After a change of router, an event's route may be there twice.
func (l Log) FollowRoutes(ctx context.Context, from uint64, handle func([]model.Page[model.Route]) error) error {
	return followPages[model.Route](ctx, l.conn, RoutesStream, from, handle)
}

// RecordOutcomes stores the outcomes of a region's deliveries.
func (l Log) RecordOutcomes(ctx context.Context, region string, outcomes []model.Outcome) error {
	return l.conn.Stream(AttemptsStream).Append(ctx, encodePages(regionSubject(region, "attempts"), outcomes)...)
}

// FollowOutcomes hands over the pages of Attempts from sequence from on, until ctx ends or handle fails.
func (l Log) FollowOutcomes(ctx context.Context, from uint64, handle func([]model.Page[model.Outcome]) error) error {
	return followPages[model.Outcome](ctx, l.conn, AttemptsStream, from, handle)
}

// OutcomePage reads one page of Attempts.
func (l Log) OutcomePage(ctx context.Context, seq uint64) (model.Page[model.Outcome], error) {
	return readPage[model.Outcome](l.conn.Stream(AttemptsStream).Get(ctx, seq))
}
