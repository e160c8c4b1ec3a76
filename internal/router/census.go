package router

import (
	"context"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/broker"
)

// censuses keeps the latest count of each region's backlogs. The zero value is ready.
type censuses struct {
	mu       sync.Mutex // guards byRegion
	byRegion map[string]census
}

type census struct {
	at       time.Time
	backlogs map[string]uint64 // by endpoint
}

// takeCensus counts a region's backlogs, and keeps the result.
func (r *Router) takeCensus(ctx context.Context, region string) (broker.RegionBacklog, error) {
	backlog, err := r.b.Backlogs.OfRegion(ctx, region)
	if err != nil {
		return backlog, err
	}
	cs := &r.censuses
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.byRegion == nil {
		cs.byRegion = map[string]census{}
	}
	cs.byRegion[region] = census{at: time.Now(), backlogs: backlog.Endpoints}
	return backlog, nil
}

func (cs *censuses) backlog(region, endpoint string) uint64 {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return cs.byRegion[region].backlogs[endpoint]
}

func (cs *censuses) age(region string) time.Duration {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return time.Since(cs.byRegion[region].at)
}
