package service

import (
	"context"
	"maps"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// queueReader is the only part of the service that lists regions and measures queues.
type queueReader struct{ b *broker.Broker }

func (qr queueReader) regions(ctx context.Context) ([]broker.Region, error) { return qr.b.Regions(ctx) }

func (qr queueReader) backlog(ctx context.Context, q model.Queue) (model.Backlog, error) {
	return qr.b.Queues.Backlog(ctx, q)
}

// shardBacklogs reads the backlog of each of a region's shards.
func (qr queueReader) shardBacklogs(ctx context.Context, region broker.Region) ([]model.Backlog, error) {
	return gather(ctx, region.Shards, func(ctx context.Context, shard int) (model.Backlog, error) {
		return qr.b.Queues.ShardBacklog(ctx, broker.StreamOf(model.Queue{Region: region.Name, Shard: shard}))
	})
}

// survey reads the healths, by region and id, and the backlogs, by id, of at least the given
// endpoints, with one request for each region and shard.
func (qr queueReader) survey(ctx context.Context, eps []*model.Endpoint) (map[string]map[string]model.Health, map[string]uint64, error) {
	var (
		healths = map[string]map[string]model.Health{}
		seen    = map[model.Queue]bool{}
		shards  []model.Queue
		err     error
	)
	for _, ep := range eps {
		if healths[ep.Region] == nil {
			if healths[ep.Region], err = qr.b.State.Healths(ctx, ep.Region); err != nil {
				return nil, nil, err
			}
		}
		if shard := (model.Queue{Region: ep.Region, Shard: ep.Shard}); !seen[shard] {
			seen[shard], shards = true, append(shards, shard)
		}
	}
	counts, err := gather(ctx, shards, func(ctx context.Context, q model.Queue) (map[string]uint64, error) {
		return qr.b.Queues.ShardBacklogs(ctx, q.Region, q.Shard)
	})
	backlogs := map[string]uint64{}
	for _, shard := range counts {
		maps.Copy(backlogs, shard)
	}
	return healths, backlogs, err
}
