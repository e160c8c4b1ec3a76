package service

import (
	"context"
	"slices"

	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// queueReader is the only part of the service that lists regions and measures queues.
type queueReader struct{ b *broker.Broker }

func (qr queueReader) regions(ctx context.Context) ([]string, error) { return qr.b.Regions(ctx) }

func (qr queueReader) backlog(ctx context.Context, q model.Queue) (model.Backlog, error) {
	return qr.b.Backlogs.OfEndpoint(ctx, q)
}

// regionSurvey is the state of all of a region's endpoints.
type regionSurvey struct {
	healths map[string]model.Health
	backlog broker.RegionBacklog
}

// survey reads the named regions, each once.
func (qr queueReader) survey(ctx context.Context, regions []string) (map[string]regionSurvey, error) {
	regions = slices.Compact(slices.Sorted(slices.Values(regions)))
	read, err := gather(ctx, regions, func(ctx context.Context, region string) (survey regionSurvey, err error) {
		if survey.healths, err = qr.b.State.Healths(ctx, region); err == nil {
			survey.backlog, err = qr.b.Backlogs.OfRegion(ctx, region)
		}
		return survey, err
	})
	surveys := make(map[string]regionSurvey, len(regions))
	for i, region := range regions {
		surveys[region] = read[i]
	}
	return surveys, err
}
