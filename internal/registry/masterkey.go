package registry

import (
	"context"
	"errors"
	"fmt"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const masterKeyKey = "master.key"

// CheckKeys makes sure that this process can open every secret, and that the first hub's master
// key binds the others. It wraps ErrWrongKey if not.
func (r *Registry) CheckKeys(ctx context.Context) error {
	return r.retry(ctx, func() error {
		e, err := r.table.Get(ctx, masterKeyKey)
		if err != nil {
			return err
		}
		if len(e.Value) == 0 {
			return r.recordMasterKey(ctx, e)
		}
		id, err := model.Unmarshal[string](e.Value)
		if err != nil {
			return err
		}
		_, known := r.cfg.Master.Find(id)
		checked := map[[2]string]bool{}
		for _, ep := range r.AllEndpoints() {
			if use := [2]string{ep.Region, ep.Sealed.KeyID}; known && !checked[use] {
				_, known = r.cfg.Master.ForRegion(ep.Region).Find(ep.Sealed.KeyID)
				checked[use] = true
			}
		}
		if !known {
			return fmt.Errorf("the stored secrets are %w than this master key; start with the one used before, "+
				"or to rotate, pass that one as --spare-master-key", ErrWrongKey)
		}
		return nil
	})
}

func (r *Registry) recordMasterKey(ctx context.Context, e stream.Entry) error {
	value, err := model.Marshal(r.cfg.Master[0].ID())
	if err == nil && string(value) != string(e.Value) {
		e.Value = value
		_, err = r.swap(ctx, e)
	}
	return err
}

// Reseal puts every secret under the first master key, and returns how many it had to.
func (r *Registry) Reseal(ctx context.Context) (int, error) {
	n, current := 0, map[string]string{}
	for _, ep := range r.AllEndpoints() {
		if current[ep.Region] == "" {
			current[ep.Region] = r.cfg.Master[0].ForRegion(ep.Region).ID()
		}
		if ep.Sealed.KeyID == current[ep.Region] {
			continue
		}
		if _, err := r.Amend(ctx, ep.ID, func(*model.Endpoint, *model.Secrets) error { return nil }); err != nil && !errors.Is(err, ErrNotFound) {
			return n, err
		}
		n++
	}
	e, err := r.table.Get(ctx, masterKeyKey)
	if err != nil {
		return n, err
	}
	return n, r.recordMasterKey(ctx, e)
}

// SetUpRegion creates what a region's dispatchers need, and tells them which key is in use.
func (r *Registry) SetUpRegion(ctx context.Context, region string) error {
	if _, done := r.regions.Load(region); done {
		return nil
	}
	if err := r.b.EnsureRegion(ctx, region); err != nil {
		return err
	}
	if err := r.b.State.SetSealKey(ctx, region, r.cfg.Master[0].ForRegion(region).ID()); err != nil {
		return err
	}
	r.regions.Store(region, struct{}{})
	return nil
}

// ForgetRegion has the next SetUpRegion do its work again.
func (r *Registry) ForgetRegion(region string) { r.regions.Delete(region) }
