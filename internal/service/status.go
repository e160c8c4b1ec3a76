package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/broker"
	"github.com/outrider-webhooks/outrider/internal/lease"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	shownTrouble     = 20
	shownDispatchers = 100
	// agedQueues is how many of the longest queues have the age of their oldest delivery read.
	agedQueues = 500
	// countedLetters is the most dead letters to count by endpoint, which means listing them all.
	countedLetters = 100_000
	// An event or a delivery is reported as stuck once it has waited this long.
	stuckEvent    = wire.Duration(5 * time.Second)
	stuckDelivery = wire.Duration(time.Minute)
	historyWait   = 2 * time.Second
)

// Status says what is stuck, and why. It leaves Problems empty: each API words the [Findings] itself.
func (o Operator) Status(ctx context.Context) (wire.Status, error) {
	if err := o.by.mayInspect(); err != nil {
		return wire.Status{}, err
	}
	s := o.s
	status := wire.Status{Version: o.s.cfg.Version}
	if err := s.deps.Registry.Sync(ctx); err != nil {
		return status, err
	}
	eps := s.deps.Registry.AllEndpoints()
	if retention, err := s.deps.Broker.Dead.Retention(ctx); err == nil && retention == 0 {
		status.Advice = append(status.Advice, "dead letters are kept for ever; set --dead-letter-retention to bound them")
	}
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { return s.readIntake(ctx, &status) })
	g.Go(func() error { return s.readRouting(ctx, &status) })
	g.Go(func() (err error) {
		status.Storage, err = s.storage.measure(ctx)
		return err
	})
	g.Go(func() error {
		names, err := s.queues.regions(ctx)
		if err != nil {
			return err
		}
		regions, err := s.queues.survey(ctx, append(names, each(eps, func(ep *model.Endpoint) string { return ep.Region })...))
		if err != nil {
			return err
		}
		if err := s.readRegions(ctx, regions, eps, &status); err != nil {
			return err
		}
		return s.readTrouble(ctx, regions, eps, &status)
	})
	g.Go(func() error {
		start := time.Now()
		ctx, cancel := context.WithTimeout(ctx, historyWait)
		defer cancel()
		status.History.CaughtUp = s.deps.History.Sync(ctx) == nil
		if err := s.deps.History.Ready(ctx); err != nil && !status.History.CaughtUp {
			status.History.Error = err.Error()
		}
		status.History.Lag = age(start, time.Now())
		return nil
	})
	if err := g.Wait(); err != nil {
		return wire.Status{}, err
	}
	status.Endpoints = len(eps)
	return status, nil
}

func (s *Service) readIntake(ctx context.Context, status *wire.Status) error {
	b := s.deps.Broker
	spans, spansErr := gather(ctx, []stream.Name{broker.InboxStream, broker.RejectedStream, broker.DeadStream},
		func(ctx context.Context, s stream.Name) (stream.Span, error) { return b.Stream(s).Span(ctx) })
	reports, reportsErr := b.Reports.OutboxReports(ctx)
	if err := errors.Join(spansErr, reportsErr); err != nil {
		return err
	}
	status.Events.Inbox = spans[0].Messages
	status.RejectedEvents = spans[1].Messages
	status.DeadLetters = spans[2].Messages
	slices.SortFunc(reports, func(a, b model.OutboxReport) int {
		return cmp.Or(cmp.Compare(a.Outbox, b.Outbox), cmp.Compare(a.Relay, b.Relay))
	})
	status.Outboxes = each(reports, func(r model.OutboxReport) wire.Outbox {
		return wire.Outbox{Outbox: r.Outbox, Relay: r.Relay, Mode: r.Mode, Active: r.Active, Waiting: r.Waiting,
			OldestAge: wire.Duration(r.Oldest.Round(time.Millisecond)), Rejected: r.Rejected, SlotLagBytes: r.SlotLag, Error: r.Error, ReportedAt: r.At,
			RejectedRows: each(r.RejectedRows, func(row model.RejectedRow) wire.RejectedRow { return wire.RejectedRow(row) })}
	})
	return nil
}

func (s *Service) readRegions(ctx context.Context, regions map[string]regionSurvey, eps []*model.Endpoint, status *wire.Status) (err error) {
	counts := map[string]int{}
	for _, ep := range eps {
		counts[ep.Region]++
	}
	status.Regions, err = gather(ctx, slices.Sorted(maps.Keys(regions)), func(ctx context.Context, name string) (wire.Region, error) {
		b := s.deps.Broker
		v := wire.Region{Name: name, Endpoints: counts[name], OwnAccount: b.Accounts.Apart(name)}
		var roster lease.Roster
		fault := regions[name].fault
		if fault == nil {
			roster, fault = b.Dispatchers(name, "").Roster(ctx)
		}
		if fault != nil && !v.OwnAccount {
			return v, fault
		}
		if fault == nil {
			fault = b.Accounts.CheckRoom(ctx, name)
		}
		if fault != nil {
			v.Error = fmt.Sprintf("%.300s", fault)
		}
		var err error
		if v.SpooledPages, err = b.Spool.Pages(ctx, name, model.AllShares); err != nil {
			return v, err
		}
		roster.Members = roster.Members[:min(len(roster.Members), shownDispatchers)]
		v.Dispatchers = each(roster.Live(time.Now()), func(m lease.Member) wire.Dispatcher {
			owned := slices.DeleteFunc(slices.Clone(roster.Owners), func(owner string) bool { return owner != m.ID })
			return wire.Dispatcher{ID: m.ID, Host: m.Host, Shards: len(owned) * model.Shards / max(len(roster.Owners), 1), Leaving: m.Leaving, SeenAt: m.Seen}
		})
		slices.SortFunc(v.Dispatchers, func(a, b wire.Dispatcher) int { return cmp.Compare(a.ID, b.ID) })
		v.Unserved = v.Error == "" && len(v.Dispatchers) == 0 && v.Endpoints > 0
		backlog := regions[name].backlog
		v.Backlog = backlog.Count
		v.OldestAge = age(backlog.Oldest, time.Now())
		return v, nil
	})
	for _, region := range status.Regions {
		status.Backlog += region.Backlog
		if !region.OwnAccount && !s.deps.Broker.Exclusive() {
			status.Advice = append(status.Advice, fmt.Sprintf(
				"region %s shares the hub's NATS account, so its credentials can do what the admin token can; see \"outrider region move --help\"", region.Name))
		}
	}
	return err
}

// readTrouble finds the endpoints that need attention. status.Regions must be filled in already.
func (s *Service) readTrouble(ctx context.Context, regions map[string]regionSurvey, eps []*model.Endpoint, status *wire.Status) error {
	backlogs := map[string]uint64{}
	for _, region := range regions {
		for id, n := range region.backlog.Endpoints {
			backlogs[id] += n
		}
	}
	var dead map[string]uint64
	letters, err := s.deps.Broker.Dead.Span(ctx)
	if err == nil && letters.Messages <= countedLetters {
		dead, err = s.deps.Broker.Dead.Count(ctx, "*")
	}
	if err != nil {
		return err
	}
	slices.SortFunc(eps, func(a, b *model.Endpoint) int { return cmp.Compare(backlogs[b.ID], backlogs[a.ID]) })
	queued := 0
	for queued < min(len(eps), agedQueues) && backlogs[eps[queued].ID] > 0 {
		queued++
	}
	heads, err := gather(ctx, each(eps[:queued], (*model.Endpoint).Queue), func(ctx context.Context, q model.Queue) (model.Backlog, error) {
		backlog, err := s.queues.backlog(ctx, q)
		if s.deps.Broker.Accounts.Apart(q.Region) { // the status then lacks one age
			err = nil
		}
		return backlog, err
	})
	if err != nil {
		return err
	}
	type ranked struct {
		wire.Trouble
		rank int
	}
	var found []ranked
	for i, ep := range eps {
		health := ep.Current(regions[ep.Region].healths[ep.ID])
		state, reason := ep.State(health)
		t := wire.Trouble{Tenant: ep.Tenant, EndpointID: ep.ID, URL: ep.URL, Region: ep.Region, State: string(state), Reason: reason,
			Backlog: backlogs[ep.ID], DeadLetters: dead[ep.ID]}
		if i < queued {
			t.OldestAge = age(heads[i].Oldest, time.Now())
		}
		unserved := slices.ContainsFunc(status.Regions, func(r wire.Region) bool { return r.Name == ep.Region && r.Unserved })
		var rank int
		rank, t.Reason = diagnose(t, health, unserved, time.Now())
		if rank > 0 {
			found = append(found, ranked{t, rank})
		}
	}
	slices.SortFunc(found, func(a, b ranked) int {
		return cmp.Or(cmp.Compare(b.rank, a.rank), cmp.Compare(b.Backlog, a.Backlog), cmp.Compare(b.DeadLetters, a.DeadLetters), cmp.Compare(a.EndpointID, b.EndpointID))
	})
	status.Troubled = len(found)
	status.Trouble = worst(each(found, func(r ranked) wire.Trouble { return r.Trouble }))
	return nil
}

// worst keeps the first of the ranked endpoints. Those with the most dead letters are among them,
// whatever their rank, so that the status never counts dead letters and hides where most are.
func worst(ranked []wire.Trouble) []wire.Trouble {
	mostDead := mostDeadLetters(ranked)
	kept := []wire.Trouble{}
	others := 0
	for _, t := range ranked {
		if slices.Contains(mostDead, t) {
			kept = append(kept, t)
		} else if others < shownTrouble-len(mostDead) {
			kept = append(kept, t)
			others++
		}
	}
	return kept
}

// mostDeadLetters returns up to three endpoints that have dead letters, the one with the most first.
func mostDeadLetters(trouble []wire.Trouble) []wire.Trouble {
	most := slices.DeleteFunc(slices.Clone(trouble), func(t wire.Trouble) bool { return t.DeadLetters == 0 })
	slices.SortStableFunc(most, func(a, b wire.Trouble) int { return cmp.Compare(b.DeadLetters, a.DeadLetters) })
	return most[:min(len(most), 3)]
}

// diagnose ranks an endpoint's trouble, from 0 for none, and says what it is.
func diagnose(t wire.Trouble, health model.Health, unserved bool, now time.Time) (rank int, reason string) {
	switch state := model.EndpointState(t.State); {
	case state == model.Suspended || state == model.Disabled:
		return 5, t.Reason
	case state == model.Active && health.Open:
		return 4, t.Reason
	case state == model.Active && unserved && t.Backlog > 0:
		return 4, "no dispatcher serves region " + t.Region
	case state == model.Active && health.Hold.After(now):
		return 3, "the subscriber asked for a pause until " + health.Hold.UTC().Format(time.RFC3339)
	case state != model.Active && t.Backlog > 0:
		return 2, t.Reason
	case t.OldestAge >= stuckDelivery:
		return 3, "deliveries are being retried, or arrive faster than the endpoint takes them"
	case t.DeadLetters > 0:
		return 1, "dead letters wait to be replayed or discarded"
	}
	return 0, ""
}
