package service

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"fmt"
	"net/mail"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/registry"
)

const (
	day         = 24 * time.Hour
	maxContacts = 10
	// maxAsked is how many requests to confirm a tenant can have sent in a day, to addresses that may be anybody's.
	maxAsked = 10
)

// Mail is a plain-text message to one address.
type Mail struct {
	To, Subject, Text string
	// Unsubscribe, if set, is the page that ends such messages.
	Unsubscribe string
}

// Contacts manages the addresses that are told when one tenant's endpoints fail.
type Contacts struct{ auditor }

// Contacts manages the tenant's addresses for notices.
func (t Tenant) Contacts() Contacts { return Contacts{t.auditor()} }

// SendsMail reports whether the operator has configured a mail server.
func (s *Service) SendsMail() bool { return s.deps.Mail != nil }

func contactView(c registry.Contact) wire.Contact {
	return wire.Contact{ID: c.ID, Email: c.Email, Confirmed: !c.ConfirmedAt.IsZero(), CreatedAt: c.CreatedAt}
}

// List lists the addresses.
func (c Contacts) List(ctx context.Context) (wire.List[wire.Contact], error) {
	list := wire.List[wire.Contact]{Items: []wire.Contact{}}
	if err := c.s.deps.Registry.Sync(ctx); err != nil {
		return list, err
	}
	stored, err := c.s.contacts.Get(c.tenant)
	if errors.Is(err, registry.ErrNotFound) {
		return list, nil
	}
	if err == nil {
		list.Items = each(stored.Addresses, contactView)
	}
	return list, err
}

func lastDay(times []time.Time, now time.Time) []time.Time {
	return slices.DeleteFunc(slices.Clone(times), func(at time.Time) bool { return now.Sub(at) >= day })
}

// Add stores an address and asks it to confirm. For one that has not confirmed yet, it asks again.
func (c Contacts) Add(ctx context.Context, in wire.ContactInput) (wire.Contact, error) {
	if !c.s.SendsMail() {
		return wire.Contact{}, conflict("this installation sends no email").WithHint("have the operator set --smtp-url")
	}
	address, err := mail.ParseAddress(strings.TrimSpace(in.Email))
	if err != nil || len(address.Address) > 254 || strings.ContainsAny(address.Address, " \t\"<>") {
		return wire.Contact{}, invalid("email", "is not an email address").WithHint("write it like ops@example.com")
	}
	var contact registry.Contact
	_, err = c.s.contacts.Change(ctx, c.tenant, func(all *registry.Contacts) (*registry.Contacts, error) {
		if all == nil {
			all = &registry.Contacts{Tenant: c.tenant}
		}
		contact, err = addContact(all, address.Address, time.Now().UTC())
		return all, err
	})
	if err := c.audit(ctx, "contact.added", contact.ID, "", err); err != nil {
		return wire.Contact{}, err
	}
	if err := c.s.deps.Mail(ctx, c.s.confirmation(c.tenant, contact)); err != nil {
		c.s.cfg.Log.Warn("cannot send a request to confirm an address", "tenant", c.tenant, "contact", contact.ID, "error", err)
		return wire.Contact{}, Errorf(Unavailable, "email", "is stored, but the mail server did not take the request to confirm it").WithHint("check it, and add it again")
	}
	return contactView(contact), nil
}

func addContact(all *registry.Contacts, email string, now time.Time) (registry.Contact, error) {
	all.Asked = lastDay(all.Asked, now)
	i := slices.IndexFunc(all.Addresses, func(c registry.Contact) bool { return strings.EqualFold(c.Email, email) })
	switch {
	case i >= 0 && !all.Addresses[i].ConfirmedAt.IsZero():
		return registry.Contact{}, Errorf(Conflict, "email", "has confirmed already")
	case i < 0 && len(all.Addresses) >= maxContacts:
		return registry.Contact{}, Errorf(Conflict, "email", "would be over the limit of %d addresses", maxContacts).WithHint("remove one")
	case len(all.Asked) >= maxAsked:
		return registry.Contact{}, rateLimited(all.Asked[0].Add(day).Sub(now), "%d addresses have been asked to confirm within a day", maxAsked).WithHint("try again tomorrow")
	case i < 0:
		i = len(all.Addresses)
		all.Addresses = append(all.Addresses, registry.Contact{ID: model.NewID("ctc_"), Email: email, Code: rand.Text(), CreatedAt: now})
	}
	all.Asked = append(all.Asked, now)
	return all.Addresses[i], nil
}

// contactURL is the portal's page on which an address confirms, or ends its notices.
func (s *Service) contactURL(tenant string, c registry.Contact) string {
	return s.cfg.PublicURL + "/portal/contact?" + url.Values{"tenant": {tenant}, "code": {c.Code}}.Encode()
}

// confirmation goes to an address that may be a stranger's, so it has no text that a tenant has written.
func (s *Service) confirmation(tenant string, c registry.Contact) Mail {
	return Mail{To: c.Email, Subject: "Confirm this address for notices about your " + s.cfg.Product + " webhooks", Text: fmt.Sprintf(
		"This address was given to be told when a webhook endpoint of the account %s fails.\n\nTo confirm that you want that, open:\n\n%s\n\nIf you do nothing, you get no notices.\n",
		tenant, s.contactURL(tenant, c))}
}

// Remove removes an address.
func (c Contacts) Remove(ctx context.Context, id string) error {
	err := c.s.changeContact(ctx, c.tenant, func(stored registry.Contact) bool { return stored.ID == id }, false)
	return c.audit(ctx, "contact.removed", id, "", err)
}

func hasCode(code string) func(registry.Contact) bool {
	return func(c registry.Contact) bool { return subtle.ConstantTimeCompare([]byte(c.Code), []byte(code)) == 1 }
}

func noContact() error { return Errorf(NotFound, "", "there is no such address") }

// ContactByCode returns the address to which a code was sent. The code is all the permission that it needs.
func (s *Service) ContactByCode(ctx context.Context, tenant, code string) (wire.Contact, error) {
	if err := s.Auth.catchUp.wait(ctx, s.deps.Registry); err != nil {
		return wire.Contact{}, err
	}
	all, err := s.contacts.Get(tenant)
	if err != nil {
		return wire.Contact{}, err
	}
	if i := slices.IndexFunc(all.Addresses, hasCode(code)); i >= 0 {
		return contactView(all.Addresses[i]), nil
	}
	return wire.Contact{}, noContact()
}

// AnswerContact confirms the address to which a code was sent, or if wanted is false removes it.
func (s *Service) AnswerContact(ctx context.Context, tenant, code string, wanted bool) error {
	if _, err := s.ContactByCode(ctx, tenant, code); err != nil {
		return err
	}
	return s.changeContact(ctx, tenant, hasCode(code), wanted)
}

// changeContact confirms the address that matches, or removes it.
func (s *Service) changeContact(ctx context.Context, tenant string, matches func(registry.Contact) bool, confirm bool) error {
	_, err := s.contacts.Change(ctx, tenant, func(all *registry.Contacts) (*registry.Contacts, error) {
		if all == nil || !slices.ContainsFunc(all.Addresses, matches) {
			return nil, noContact()
		}
		i := slices.IndexFunc(all.Addresses, matches)
		if !confirm {
			all.Addresses = slices.Delete(all.Addresses, i, i+1)
		} else if all.Addresses[i].ConfirmedAt.IsZero() {
			all.Addresses[i].ConfirmedAt = time.Now().UTC()
		}
		return all, nil
	})
	return err
}
