package service

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
)

const (
	keyPrefix      = "key_"
	defaultOverlap = 24 * time.Hour
	// maxKeys bounds the work of signing a request, and the length of its header.
	maxKeys = 10
)

// editKeys gives an endpoint the keys that its scheme needs. Keys outlive a change of scheme if
// the subscriber can go on using them; otherwise one new key replaces them all.
func editKeys(given wire.Opt[string], was signature.Scheme, ep *model.Endpoint, secrets *model.Secrets, change *edited) (err error) {
	scheme := ep.KeyScheme()
	now := time.Now().UTC()
	usable := len(ep.Keys) > 0
	if usable && scheme != was {
		usable = scheme != signature.Ed25519 && was != signature.Ed25519 && signature.CheckSecret(scheme, secrets.Keys[ep.Keys[0].ID]) == nil
		keepKeys(ep, secrets, func(k model.Key) bool { return usable && signature.CheckSecret(scheme, secrets.Keys[k.ID]) == nil })
		if !usable {
			change.warnings.add("the %s scheme cannot use the old keys, so they are retired; give the subscriber the new one", ep.Signature)
		}
	}
	var own string
	given.Apply(&own, "")
	if usable && (!given.Given || own == secrets.Keys[ep.Keys[0].ID]) {
		return nil
	}
	if given.Value != nil && own == "" {
		return invalid("secret", "is empty").WithHint("leave it out to have one generated")
	}
	change.secret, err = rotate(ep, secrets, own, defaultOverlap, time.Time{}, now)
	return err
}

func keepKeys(ep *model.Endpoint, secrets *model.Secrets, keep func(model.Key) bool) {
	ep.Keys = slices.DeleteFunc(ep.Keys, func(k model.Key) bool { return !keep(k) })
	maps.DeleteFunc(secrets.Keys, func(id, _ string) bool { return !hasKey(ep.Keys, id) })
}

func hasKey(keys []model.Key, id string) bool {
	return slices.ContainsFunc(keys, func(k model.Key) bool { return k.ID == id })
}

// rotate puts a new key first and returns its secret, which is generated unless one is given.
// The current keys keep signing for at most overlap.
func rotate(ep *model.Endpoint, secrets *model.Secrets, secret string, overlap time.Duration, expires, now time.Time) (_ string, err error) {
	scheme := ep.KeyScheme()
	if secret == "" {
		if secret, err = signature.Generate(scheme); err != nil {
			return "", err
		}
	} else if err := signature.CheckSecret(scheme, secret); err != nil {
		refusal := FromText(Invalid, "secret", err.Error())
		refusal.Hint = cmp.Or(refusal.Hint, "leave it out to have one generated")
		return "", refusal
	}
	live := slices.Clone(ep.LiveKeys(now))
	keepKeys(ep, secrets, func(k model.Key) bool { return overlap > 0 && hasKey(live, k.ID) && secrets.Keys[k.ID] != secret })
	if len(ep.Keys) >= maxKeys {
		return "", conflict("the endpoint has %d live keys, which is the limit", maxKeys).
			WithHint("retire one, or rotate with an overlap of 0s")
	}
	for i := range ep.Keys {
		k := &ep.Keys[i]
		if end := now.Add(overlap); !k.ExpiresAt.After(now) || k.ExpiresAt.After(end) {
			k.ExpiresAt = end
		}
		k.Warned = true
	}
	key := model.Key{ID: model.NewID(keyPrefix), CreatedAt: now, ExpiresAt: expires}
	if scheme == signature.Ed25519 {
		key.Public, err = signature.PublicKey(secret)
		if err != nil {
			return "", err
		}
	}
	if secrets.Keys == nil {
		secrets.Keys = map[string]string{}
	}
	ep.Keys = slices.Insert(ep.Keys, 0, key)
	secrets.Keys[key.ID] = secret
	return secret, nil
}

// expiry reads the two ways to give an expiry. Zero means never.
func expiry(at time.Time, in wire.Duration, now time.Time) (time.Time, error) {
	switch {
	case in != 0 && !at.IsZero():
		return at, invalid("expires_in", "is given beside expires_at").WithHint("give one of them")
	case in != 0:
		at = now.Add(time.Duration(in))
	}
	if !at.IsZero() && (!at.After(now) || at.UTC().Year() > 9999) {
		return at, invalid("expires_at", "is in the past or out of range").WithHint("give a later time, or leave it out for no expiry")
	}
	return at.UTC(), nil
}

// RotateKey adds a signing key. The result holds its secret, which cannot be read again.
func (e Endpoints) RotateKey(ctx context.Context, id string, in wire.KeyInput) (wire.Key, error) {
	found, err := e.findEditable(ctx, id)
	if err != nil {
		return wire.Key{}, err
	}
	now := time.Now().UTC()
	overlap := wire.Duration(defaultOverlap)
	in.Overlap.Apply(&overlap, overlap)
	expires, err := expiry(in.ExpiresAt, in.ExpiresIn, now)
	if err != nil {
		return wire.Key{}, err
	}
	var secret string
	ep, err := e.s.deps.Registry.Update(ctx, found.ID, func(ep *model.Endpoint, secrets *model.Secrets) (err error) {
		secret, err = rotate(ep, secrets, in.Secret, time.Duration(overlap), expires, now)
		return err
	})
	if err != nil {
		return wire.Key{}, err
	}
	key := keyView(ep, ep.Keys[0])
	key.Secret = secret
	if ep.KeyScheme() == signature.GitHub && overlap > 0 {
		key.Warnings = []string{"the " + ep.Signature + " scheme has room for one signature, so the new key replaces the old one at once"}
	}
	return key, e.audit(ctx, "key.rotated", ep.ID, key.ID, nil)
}

func keyView(ep *model.Endpoint, k model.Key) wire.Key {
	live := ep.LiveKeys(time.Now())
	if ep.KeyScheme() == signature.GitHub {
		live = live[:1]
	}
	return wire.Key{ID: k.ID, PublicKey: k.Public, Signing: hasKey(live, k.ID), CreatedAt: k.CreatedAt, ExpiresAt: k.ExpiresAt}
}

// Keys lists an endpoint's signing keys, without their secrets.
func (e Endpoints) Keys(ctx context.Context, id string, page wire.Page) (wire.List[wire.Key], error) {
	ep, err := e.find(ctx, id)
	if err != nil {
		return wire.List[wire.Key]{}, err
	}
	keys, next, err := paginate(slices.Clone(ep.Keys), page, func(k model.Key) string { return k.ID })
	return wire.List[wire.Key]{Items: each(keys, func(k model.Key) wire.Key { return keyView(ep, k) }), NextCursor: next}, err
}

// RetireKey removes a signing key, unless no other could sign.
func (e Endpoints) RetireKey(ctx context.Context, id, key string) error {
	found, err := e.findEditable(ctx, id)
	if err != nil {
		return err
	}
	_, err = e.s.deps.Registry.Update(ctx, found.ID, func(ep *model.Endpoint, secrets *model.Secrets) error {
		if !hasKey(ep.Keys, key) {
			return notFound("key", key).see(KeyResource, e.tenant)
		}
		if live := ep.LiveKeys(time.Now()); len(live) == 1 && live[0].ID == key {
			return conflict("this is the endpoint's last live key").
				WithHint("rotate first, with an overlap of 0s to retire it in the same step")
		}
		// Retiring the newest key undoes its rotation, so the previous key no longer expires.
		if ep.Keys[0].ID == key && ep.Keys[1].ExpiresAt.After(time.Now()) {
			ep.Keys[1].ExpiresAt = time.Time{}
			ep.Keys[1].Warned = false
		}
		keepKeys(ep, secrets, func(k model.Key) bool { return k.ID != key })
		return nil
	})
	return e.audit(ctx, "key.retired", found.ID, key, err)
}
