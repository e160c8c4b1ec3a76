package broker

import (
	"context"
	"errors"
	"fmt"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// Endpoints holds each region's copy of its endpoints, with their secrets still sealed. The
// router keeps it in step with the registry, so a dispatcher reads nothing outside its region.
type Endpoints site

func (es Endpoints) stream(region string) stream.Stream {
	return es.accounts.region(region).Stream(endpointsStream(region))
}

func (es Endpoints) table(region string) stream.Table {
	return es.stream(region).Table(regionSubject(region, "endpoints."))
}

// Copy follows the registry and writes a region's endpoints to its copy, until ctx ends. Each
// write goes through try, which repeats it.
func (es Endpoints) Copy(ctx context.Context, region string, try func(func() error) error) error {
	registry := es.conn.Stream(registryStream)
	var last uint64
	err := try(func() (err error) {
		last, err = es.lastCopied(ctx, region)
		return err
	})
	if err != nil {
		return err
	}
	cfg := stream.FollowConfig{Subject: registryPrefix + "endpoint." + region + ".*", From: last + 1, Strict: true}
	return registry.Follow(ctx, cfg, func(msgs []stream.Message) error {
		puts := make([]stream.Put, len(msgs))
		for i, m := range msgs {
			id := stream.LastToken(m.Subject)
			puts[i] = stream.Put{Key: id, Value: model.Encode(model.EndpointCopy{ID: id, Source: m.Mark(), Record: m.Data})}
		}
		return try(func() error { return es.table(region).Put(ctx, puts...) })
	})
}

// lastCopied returns the revision after which to go on copying. It is 0 unless the registry still
// has the last record that was copied, since the registry may have been restored or lost its end.
func (es Endpoints) lastCopied(ctx context.Context, region string) (uint64, error) {
	m, err := es.stream(region).Last(ctx, regionSubject(region, "endpoints.*"))
	if errors.Is(err, stream.ErrNotFound) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	last, _, err := model.Decode[model.EndpointCopy](m.Data)
	if err != nil {
		return 0, nil // copying everything again replaces it
	}
	held, err := es.conn.Stream(registryStream).Holds(ctx, last.Source)
	if err != nil || !held {
		return 0, err
	}
	return last.Source.Seq, nil
}

// Position returns the position of the last write to a region's copy.
func (es Endpoints) Position(ctx context.Context, region string) (uint64, error) {
	return es.table(region).Revision(ctx)
}

// Follow hands over every endpoint of a region's copy and then every change, with the position
// that has been reached, until ctx ends.
func (es Endpoints) Follow(ctx context.Context, region string, handle func(copies []model.EndpointCopy, position uint64)) error {
	for {
		err := es.stream(region).Follow(ctx, stream.FollowConfig{Strict: true}, func(msgs []stream.Message) error {
			copies := make([]model.EndpointCopy, len(msgs))
			for i, m := range msgs {
				var err error
				if copies[i], _, err = model.Decode[model.EndpointCopy](m.Data); err != nil {
					return fmt.Errorf("read %s: %w", m.Subject, err)
				}
			}
			handle(copies, msgs[len(msgs)-1].Seq)
			return nil
		})
		if !errors.Is(err, stream.ErrRewound) {
			return err
		}
	}
}

// Get reads one endpoint of a region's copy from the leader, or returns stream.ErrNotFound.
func (es Endpoints) Get(ctx context.Context, region, id string) (model.EndpointCopy, error) {
	m, err := es.stream(region).Last(ctx, regionSubject(region, "endpoints."+id))
	if err != nil {
		return model.EndpointCopy{}, err
	}
	e, _, err := model.Decode[model.EndpointCopy](m.Data)
	return e, err
}
