package service

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/internal/history"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// This file finds out how the endpoints of tenants with confirmed addresses are doing, and sends
// what notice_rules.go makes of that. It goes by their state and not by alerts, so a notice that
// could not be sent is still due at the next look.

const (
	noticeEvery = 2 * time.Second
	// digestLetters is how many of a tenant's newest dead letters a digest looks at.
	digestLetters = 1000
)

// regionFacts is what the notices need of one region.
type regionFacts struct {
	healths map[string]model.Health
	// expiry is how long its dispatchers let a delivery be held, or 0 if none has said.
	expiry time.Duration
}

func isConfirmed(c registry.Contact) bool { return !c.ConfirmedAt.IsZero() }

func (s *Service) sendNotices(ctx context.Context) error {
	all, err := s.contacts.List()
	regions := map[string]regionFacts{}
	for _, contacts := range all {
		if slices.ContainsFunc(contacts.Addresses, isConfirmed) && ctx.Err() == nil {
			err = errors.Join(err, s.notify(ctx, contacts, regions))
		}
	}
	return err
}

func (s *Service) notify(ctx context.Context, contacts *registry.Contacts, regions map[string]regionFacts) error {
	now := time.Now().UTC()
	facts, err := s.readFacts(ctx, contacts, regions, now)
	if err != nil {
		return err
	}
	news, told := decideNotice(contacts.Told, facts, now)
	if len(news) == 0 {
		return nil
	}
	var errs []error
	sent := false
	for _, c := range contacts.Addresses {
		if isConfirmed(c) {
			err := s.deps.Mail(ctx, s.noticeMail(contacts.Tenant, c, news))
			errs = append(errs, err)
			sent = sent || err == nil
		}
	}
	// If one address has it, none gets it again. Otherwise one bad address would flood the others.
	if sent {
		_, err = s.contacts.Change(ctx, contacts.Tenant, func(stored *registry.Contacts) (*registry.Contacts, error) {
			if stored != nil {
				stored.Told = told
			}
			return stored, nil
		})
	}
	return errors.Join(append(errs, err)...)
}

func (s *Service) readFacts(ctx context.Context, contacts *registry.Contacts, regions map[string]regionFacts, now time.Time) ([]endpointFacts, error) {
	dead, err := s.newDeadLetters(ctx, contacts, now)
	if err != nil {
		return nil, err
	}
	var all []endpointFacts
	for _, ep := range s.deps.Registry.Endpoints(contacts.Tenant) {
		if ep.WebSub != nil { // it is a third party's
			continue
		}
		region, known := regions[ep.Region]
		if !known {
			if region.healths, err = s.deps.Broker.State.Healths(ctx, ep.Region); err == nil {
				region.expiry, err = s.deps.Broker.State.Expiry(ctx, ep.Region)
			}
			if err != nil {
				return nil, err
			}
			regions[ep.Region] = region
		}
		f := endpointFacts{ep: ep, health: ep.Current(region.healths[ep.ID]), expiry: region.expiry, dead: dead[ep.ID]}
		if f.mayExpireSoon(now) && now.Sub(contacts.Told.Endpoints[ep.ID].ExpiryAt) >= day {
			if f.backlog, err = s.queues.backlog(ctx, ep.Queue()); err != nil {
				return nil, err
			}
		}
		all = append(all, f)
	}
	return all, nil
}

// newDeadLetters returns, by endpoint, those that a digest is due for.
func (s *Service) newDeadLetters(ctx context.Context, contacts *registry.Contacts, now time.Time) (map[string]deadLetters, error) {
	last := contacts.Told.DigestAt
	if now.Sub(last) < day {
		return nil, nil
	}
	found, err := s.deps.History.Deliveries(ctx, history.DeliveryQuery{Tenant: contacts.Tenant, Status: model.StatusDead, Limit: digestLetters})
	byEndpoint := map[string]deadLetters{}
	for _, d := range found.Items {
		if d.UpdatedAt.After(last) {
			letters := byEndpoint[d.Endpoint]
			if letters.count == 0 {
				letters.reason = d.Reason
			}
			letters.count++
			letters.first = earlier(d.UpdatedAt, letters.first)
			byEndpoint[d.Endpoint] = letters
		}
	}
	return byEndpoint, err
}
