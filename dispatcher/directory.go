package dispatcher

import (
	"context"
	"sync"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// directory holds the region's endpoints ahead of need, so that a first delivery to one waits for
// no answer from the hub. They stay encoded until they are used.
type directory struct {
	mu        sync.RWMutex // guards the rest
	endpoints map[string]model.EndpointCopy
	position  uint64
	// healths has the health of each endpoint that has no sender, unless it is the zero Health.
	healths map[string]model.Health
}

func newDirectory() *directory {
	return &directory{endpoints: map[string]model.EndpointCopy{}, healths: map[string]model.Health{}}
}

// followEndpoints keeps the directory up to date until ctx ends.
func (d *Dispatcher) followEndpoints(ctx context.Context) error {
	return d.b.Endpoints.Follow(ctx, d.cfg.Region, func(copies []model.EndpointCopy, position uint64) {
		for _, id := range d.directory.update(copies, position) {
			for i := range d.lanes {
				if l := d.lanes[i].Load(); l != nil {
					l.ifPresent(id, func(s *sender) { s.settings.stale = true })
				}
			}
		}
	})
}

// update returns the ids of the endpoints that have changed.
func (dir *directory) update(copies []model.EndpointCopy, position uint64) []string {
	dir.mu.Lock()
	defer dir.mu.Unlock()
	ids := make([]string, len(copies))
	for i, c := range copies {
		ids[i] = c.ID
		dir.endpoints[c.ID] = c
		if len(c.Record) == 0 {
			delete(dir.healths, c.ID)
		}
	}
	dir.position = position
	return ids
}

func (dir *directory) hasReached(position uint64) bool {
	dir.mu.RLock()
	defer dir.mu.RUnlock()
	return dir.position >= position
}

func (dir *directory) endpoint(id string) (model.EndpointCopy, bool) {
	dir.mu.RLock()
	defer dir.mu.RUnlock()
	c, ok := dir.endpoints[id]
	return c, ok
}

func (dir *directory) health(id string) model.Health {
	dir.mu.RLock()
	defer dir.mu.RUnlock()
	return dir.healths[id]
}

func (dir *directory) setHealths(healths map[string]model.Health) {
	dir.mu.Lock()
	defer dir.mu.Unlock()
	for id, h := range healths {
		if h == (model.Health{}) {
			delete(dir.healths, id)
		} else {
			dir.healths[id] = h
		}
	}
}
