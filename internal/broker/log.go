package broker

import (
	"context"
	"errors"
	"fmt"

	"github.com/outrider-webhooks/outrider/internal/model"
)

func encodePages[T any, P model.Record[T]](subject string, records []T) []outgoing {
	var msgs []outgoing
	for _, page := range model.EncodePages[T, P](records) {
		msgs = append(msgs, outgoing{subject: subject, body: page})
	}
	return msgs
}

func decodePage[T any, P model.Record[T]](m stored) (model.Page[T], error) {
	records, err := model.DecodePage[T, P](m.Data)
	if err != nil {
		return model.Page[T]{}, fmt.Errorf("message %d on %s: %w", m.Seq, m.Subject, err)
	}
	return model.Page[T]{Seq: m.Seq, At: m.Time.UTC(), Records: records}, nil
}

func followPages[T any, P model.Record[T]](ctx context.Context, b *Broker, s Stream, from uint64, handle func([]model.Page[T]) error) error {
	return b.follow(ctx, s, from, followPageBatch, func(msgs []delivered) error {
		pages := make([]model.Page[T], len(msgs))
		for i, m := range msgs {
			page, err := decodePage[T, P](m.stored)
			if errors.Is(err, model.ErrNewerFormat) {
				return err
			}
			if err != nil { // an edge can write here, and must not be able to stop the readers
				b.cfg.Log.Error("skipped a record that cannot be read", "stream", s, "error", err)
				page = model.Page[T]{Seq: m.Seq, At: m.Time.UTC()}
			}
			pages[i] = page
		}
		return handle(pages)
	})
}

func readPage[T any, P model.Record[T]](ctx context.Context, b *Broker, s Stream, req apiRequest) (model.Page[T], error) {
	m, err := b.get(ctx, s, req)
	if err != nil {
		return model.Page[T]{}, err
	}
	return decodePage[T, P](m)
}

// RecordRoutes stores routes, which must be in order of sequence.
func (b *Broker) RecordRoutes(ctx context.Context, routes []model.Route) error {
	return b.appendInOrder(ctx, Routes, encodePages(routesSubject, routes))
}

// LastRouted returns the sequence of the last event that has been routed, or 0.
func (b *Broker) LastRouted(ctx context.Context) (uint64, error) {
	page, err := readPage[model.Route](ctx, b, Routes, apiRequest{LastFor: routesSubject})
	if errors.Is(err, ErrNotFound) || err == nil && len(page.Records) == 0 {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	return page.Records[len(page.Records)-1].Seq, nil
}

// FollowRoutes hands over the pages of Routes from sequence from on, until ctx ends or handle fails.
// After a change of router, an event's route may be there twice.
func (b *Broker) FollowRoutes(ctx context.Context, from uint64, handle func([]model.Page[model.Route]) error) error {
	return followPages[model.Route](ctx, b, Routes, from, handle)
}

// RecordOutcomes stores the outcomes of a region's deliveries.
func (b *Broker) RecordOutcomes(ctx context.Context, region string, outcomes []model.Outcome) error {
	return b.appendInOrder(ctx, Attempts, encodePages(regionSubject(region, "attempts"), outcomes))
}

// FollowOutcomes hands over the pages of Attempts from sequence from on, until ctx ends or handle fails.
func (b *Broker) FollowOutcomes(ctx context.Context, from uint64, handle func([]model.Page[model.Outcome]) error) error {
	return followPages[model.Outcome](ctx, b, Attempts, from, handle)
}

// OutcomePage reads one page of Attempts.
func (b *Broker) OutcomePage(ctx context.Context, seq uint64) (model.Page[model.Outcome], error) {
	return readPage[model.Outcome](ctx, b, Attempts, apiRequest{Seq: seq})
}
