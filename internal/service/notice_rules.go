package service

import (
	"cmp"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

// This file decides what a tenant is told, and in which words. It does no I/O.

const (
	// failingAfter is how long a breaker must stay open before that is news.
	failingAfter = 15 * time.Minute
	// downGap is the least time between two notices that one endpoint is down.
	downGap = 6 * time.Hour
	// maxNotices bounds a tenant's notices in a day, however many endpoints it has.
	maxNotices = 12
	// digestLinger lets the dead letters of one incident gather before the first digest.
	digestLinger = 10 * time.Second
	// maxNews is how many items one notice spells out.
	maxNews = 20
)

// endpointFacts is how an endpoint is doing.
type endpointFacts struct {
	ep     *model.Endpoint
	health model.Health
	// expiry is how long a delivery may be held. backlog is read only if mayExpireSoon.
	expiry  time.Duration
	backlog model.Backlog
	dead    deadLetters
}

// deadLetters is an endpoint's dead letters since the last digest.
type deadLetters struct {
	count  int
	first  time.Time
	reason string // of the newest
}

// heldSince is when the endpoint's deliveries began to count toward their expiry, or zero.
func (f endpointFacts) heldSince() time.Time {
	since := f.ep.PausedAt
	if f.health.Suspended || f.health.Disabled || f.health.Open {
		since = earlier(f.health.Since, since)
	}
	if f.ep.Poll || f.ep.Verify && f.ep.Consent == nil {
		since = earlier(f.ep.UpdatedAt, since)
	}
	return since
}

// warnsAt is when to warn of the expiry of a delivery that has been held since a time.
func (f endpointFacts) warnsAt(since time.Time) time.Time {
	return since.Add(f.expiry - min(f.expiry/2, 2*day))
}

func (f endpointFacts) mayExpireSoon(now time.Time) bool {
	since := f.heldSince()
	return f.expiry > 0 && !since.IsZero() && !now.Before(f.warnsAt(since))
}

// news is one item of a notice.
type news struct{ headline, text string }

// decideNotice returns what is new, and what the tenant will then have been told.
func decideNotice(before registry.Told, endpoints []endpointFacts, now time.Time) (items []news, told registry.Told) {
	told = registry.Told{Endpoints: map[string]registry.ToldOfEndpoint{}, DigestAt: before.DigestAt, Sent: append(lastDay(before.Sent, now), now)}
	if len(told.Sent) > maxNotices {
		return nil, before
	}
	digest := slices.ContainsFunc(endpoints, func(f endpointFacts) bool { return f.dead.count > 0 && now.Sub(f.dead.first) >= digestLinger })
	for _, f := range endpoints {
		state := before.Endpoints[f.ep.ID]
		items = append(items, f.newsOfHealth(&state, now)...)
		items = append(items, f.newsOfExpiry(&state, now)...)
		if digest && f.dead.count > 0 {
			told.DigestAt = now
			items = append(items, news{count(f.dead.count, "dead letter") + " for " + f.name(), fmt.Sprintf(
				"These deliveries were given up. Their events are kept, and you can replay them once the cause is fixed.\nThe latest reason: %.300s", f.dead.reason)})
		}
		if state.Down || now.Sub(state.DownAt) < downGap || now.Sub(state.ExpiryAt) < day {
			told.Endpoints[f.ep.ID] = state
		}
	}
	return items, told
}

func (f endpointFacts) newsOfHealth(state *registry.ToldOfEndpoint, now time.Time) []news {
	h := f.health
	down := h.Suspended || h.Disabled || h.Open && now.Sub(h.Since) >= failingAfter
	switch {
	case down && !state.Down && now.Sub(state.DownAt) >= downGap:
		state.Down = true
		state.DownAt = now
		word, next := "suspended", "It resumes by itself when a request succeeds."
		if h.Disabled {
			word, next = "disabled", "Nothing is sent until you resume it."
		} else if !h.Suspended {
			word = "failing"
		}
		return []news{{f.name() + " is " + word, fmt.Sprintf("Why: %.300s.\nIts events are kept meanwhile. %s", h.Reason, next)}}
	case state.Down && !down && !h.Open && f.ep.PausedAt.IsZero():
		state.Down = false
		return []news{{f.name() + " has recovered", "It is active again, and the events that waited are being sent."}}
	}
	return nil
}

func (f endpointFacts) newsOfExpiry(state *registry.ToldOfEndpoint, now time.Time) []news {
	since := f.heldSince()
	if f.backlog.Oldest.After(since) {
		since = f.backlog.Oldest
	}
	if f.backlog.Count == 0 || now.Before(f.warnsAt(since)) || now.Sub(state.ExpiryAt) < day {
		return nil
	}
	state.ExpiryAt = now
	return []news{{"Events for " + f.name() + " will soon expire", fmt.Sprintf(
		"Waiting: %d. From %s on they become dead letters, which are sent only if you replay them.", f.backlog.Count, since.Add(f.expiry).UTC().Format("2 Jan 2006, 15:04 UTC"))}}
}

// name leaves out the URL's path, which may be a secret.
func (f endpointFacts) name() string {
	line, _, _ := strings.Cut(strings.TrimSpace(f.ep.Description), "\n")
	if u, err := url.Parse(f.ep.URL); err == nil {
		line = cmp.Or(line, u.Host)
	}
	if line = strings.Join(strings.Fields(line), " "); line == "" {
		return f.ep.ID
	}
	return fmt.Sprintf("%.60s (%s)", line, f.ep.ID)
}

func (s *Service) noticeMail(tenant string, to registry.Contact, items []news) Mail {
	m := Mail{To: to.Email, Subject: s.cfg.Product + " webhooks: " + items[0].headline, Unsubscribe: s.contactURL(tenant, to)}
	if len(items) > 1 {
		m.Subject += fmt.Sprintf(", and %d more", len(items)-1)
	}
	var text strings.Builder
	for _, item := range items[:min(len(items), maxNews)] {
		fmt.Fprintf(&text, "%s\n%s\n\n", item.headline, item.text)
	}
	if len(items) > maxNews {
		fmt.Fprintf(&text, "And %d more.\n\n", len(items)-maxNews)
	}
	fmt.Fprintf(&text, "The webhook settings of your account %s show each request and its response.\n\nTo get no more of these notices:\n%s\n", tenant, m.Unsubscribe)
	m.Text = text.String()
	return m
}
