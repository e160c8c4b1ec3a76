package service

import (
	"context"
	"slices"
	"time"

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
	// fault is why a region in its own account could not be read.
	fault error
}

// regionWait is how long a region in its own account may delay an answer.
const regionWait = 5 * time.Second

// survey reads the named regions, each once. It does not fail for one that has its own account.
func (qr queueReader) survey(ctx context.Context, regions []string) (map[string]regionSurvey, error) {
	regions = slices.Compact(slices.Sorted(slices.Values(regions)))
	read, err := gather(ctx, regions, func(ctx context.Context, region string) (survey regionSurvey, err error) {
		apart := qr.b.Accounts.Apart(region)
		if apart {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, regionWait)
			defer cancel()
		}
		if survey.healths, err = qr.b.State.Healths(ctx, region); err == nil {
			survey.backlog, err = qr.b.Backlogs.OfRegion(ctx, region)
		}
		if apart {
			survey.fault, err = err, nil
		}
		return survey, err
	})
	surveys := make(map[string]regionSurvey, len(regions))
	for i, region := range regions {
		surveys[region] = read[i]
	}
	return surveys, err
}
