package dispatcher

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	// maxCalls bounds the pings, handshakes and other calls of the hub that are under way.
	maxCalls = 256
	// maxTenantPings keeps one tenant's silent endpoints from taking them all.
	maxTenantPings = maxCalls / 8
)

// pings knows the pings under way. The zero value is ready.
type pings struct {
	mu       sync.Mutex          // guards byTenant
	byTenant map[string][]string // endpoints' ids
}

// begin admits a ping, which must then end.
func (p *pings) begin(ep *model.Endpoint) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch own := p.byTenant[ep.Tenant]; {
	case slices.Contains(own, ep.ID):
		return errors.New("a ping to this endpoint is already under way")
	case len(own) >= maxTenantPings:
		return fmt.Errorf("this tenant has %d pings under way; try again when one has ended", maxTenantPings)
	case p.byTenant == nil:
		p.byTenant = map[string][]string{}
	}
	p.byTenant[ep.Tenant] = append(p.byTenant[ep.Tenant], ep.ID)
	return nil
}

func (p *pings) end(ep *model.Endpoint) {
	p.mu.Lock()
	defer p.mu.Unlock()
	own := slices.DeleteFunc(p.byTenant[ep.Tenant], func(id string) bool { return id == ep.ID })
	p.byTenant[ep.Tenant] = own
	if len(own) == 0 {
		delete(p.byTenant, ep.Tenant)
	}
}
