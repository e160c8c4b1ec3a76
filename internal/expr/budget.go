package expr

import (
	"context"
	"maps"
	"runtime"
	"sync"
	"time"

	"github.com/outrider-webhooks/outrider/internal/keyedsem"
	"github.com/outrider-webhooks/outrider/internal/retry"
)

// budgetBurst is how much of its rest a tenant may put off.
const budgetBurst = 20 * time.Millisecond

// Budget shares the processors among the tenants' transforms. Each tenant runs one at a time, and
// gets at most a tenth of the processors' time. All tenants together get half of the processors.
type Budget struct {
	tenants *keyedsem.Semaphore
	running chan struct{}
	// stretch is how long a tenant takes over work, as a multiple of the work's own time.
	stretch float64

	mu sync.Mutex // guards the rest
	// rested is when each tenant has rested enough for its work so far.
	rested map[string]time.Time
	pruned int // the size of rested when it was last pruned
}

// NewBudget returns a Budget for this process's processors.
func NewBudget() *Budget {
	processors := runtime.GOMAXPROCS(0)
	return &Budget{
		tenants: keyedsem.New(1), running: make(chan struct{}, max(processors/2, 1)),
		stretch: max(10/float64(processors), 1), rested: map[string]time.Time{},
	}
}

// Do runs work when it is the tenant's turn. It fails only if ctx ends before that.
func (b *Budget) Do(ctx context.Context, tenant string, work func()) error {
	return b.tenants.Do(ctx, tenant, func() error {
		b.mu.Lock()
		rest := b.rested[tenant].Sub(time.Now().Add(budgetBurst))
		b.mu.Unlock()
		if rest > 0 && !retry.Sleep(ctx, rest) {
			return ctx.Err()
		}
		select {
		case b.running <- struct{}{}:
		case <-ctx.Done():
			return ctx.Err()
		}
		defer func() { <-b.running }()
		began := time.Now()
		work()
		b.charge(tenant, began)
		return nil
	})
}

func (b *Budget) charge(tenant string, began time.Time) {
	took := time.Since(began)
	b.mu.Lock()
	defer b.mu.Unlock()
	from := b.rested[tenant]
	if from.Before(began) {
		from = began
	}
	b.rested[tenant] = from.Add(time.Duration(float64(took) * b.stretch))
	if len(b.rested) > 2*b.pruned+64 {
		maps.DeleteFunc(b.rested, func(_ string, at time.Time) bool { return at.Before(began) })
		b.pruned = len(b.rested)
	}
}
