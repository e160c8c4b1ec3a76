package service

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Kind classifies a refusal, so that each API can give it a status or code of its own.
type Kind int

const (
	// Unavailable means that Outrider cannot do the work now. The same request may succeed later.
	Unavailable Kind = iota
	// Malformed means that the input cannot be parsed.
	Malformed
	// Invalid means that the input was parsed and breaks a rule.
	Invalid
	// TooLarge means that the input is over a limit on its size.
	TooLarge
	// Unauthenticated means that a token, session or link is unknown, expired or revoked.
	Unauthenticated
	// Forbidden means that the principal may not do this.
	Forbidden
	// RateLimited means that the token has made too many requests.
	RateLimited
	// NotFound means that the thing does not exist, or belongs to another tenant.
	NotFound
	// Gone means that the thing existed and is no longer kept.
	Gone
	// Conflict means that the present state, or a quota, does not allow the operation.
	Conflict
)

// Resource names a type of thing that callers can list.
type Resource int

// The resources. The zero value names none.
const (
	EndpointResource Resource = iota + 1
	KeyResource
	EventResource
	DeliveryResource
	ReplayResource
	TopicResource
	EventTypeResource
	TokenResource
	RejectedEventResource
)

// Listing is a list that would help the caller, such as the one that has the valid ids. Each API
// says in its own terms where that list is.
type Listing struct {
	Of Resource
	// Tenant is set for a list that belongs to a tenant.
	Tenant string
}

// Error is a refusal that the caller may read. It never holds a secret or an internal address.
type Error struct {
	Kind Kind
	// Field is the path of the input at fault, such as "auth.ca" or "event_types[2]". It may be empty.
	Field string
	// Message says what is wrong. With a Field it often continues that name: "is out of range".
	Message string
	// Hint says what to do about it. It may be empty.
	Hint string
	See  Listing
	// RetryAfter is how long to wait before trying again, or 0 if waiting will not help.
	RetryAfter time.Duration
}

// Errorf makes an Error with a formatted message.
func Errorf(kind Kind, field, format string, args ...any) *Error {
	e := &Error{Kind: kind, Field: field, Message: fmt.Sprintf(format, args...)}
	if kind == Unavailable {
		e.RetryAfter = time.Second
	}
	return e
}

// FromText makes an Error of the text of another package's error. The packages below the service
// have no field for a hint, and write "message; hint". Do not use it for a message written here.
func FromText(kind Kind, field, text string) *Error {
	message, hint, _ := strings.Cut(text, "; ")
	return Errorf(kind, field, "%s", message).WithHint("%s", hint)
}

// WithHint sets the hint and returns e.
func (e *Error) WithHint(format string, args ...any) *Error {
	e.Hint = fmt.Sprintf(format, args...)
	return e
}

func (e *Error) see(of Resource, tenant string) *Error {
	e.See = Listing{Of: of, Tenant: tenant}
	return e
}

// Text is the message and the hint, without the field.
func (e *Error) Text() string { return joinHint(e.Message, e.Hint) }

func (e *Error) Error() string {
	if e.Field == "" {
		return e.Text()
	}
	return e.Field + ": " + e.Text()
}

func joinHint(message, hint string) string {
	if hint == "" {
		return message
	}
	return message + "; " + hint
}

func invalid(field, format string, args ...any) *Error {
	return Errorf(Invalid, field, format, args...)
}

func conflict(format string, args ...any) *Error { return Errorf(Conflict, "", format, args...) }

func forbidden(format string, args ...any) *Error { return Errorf(Forbidden, "", format, args...) }

func notFound(noun, id string) *Error { return Errorf(NotFound, "", "there is no %s %.80q", noun, id) }

// IndexPath extends the path of a field by an index into a list.
func IndexPath(path string, i int) string { return path + "[" + strconv.Itoa(i) + "]" }

// MemberPath extends the path of a field by a name that the caller chose. A name that is empty,
// long or has special characters is quoted and cut short.
func MemberPath(path, name string) string {
	quoted := fmt.Sprintf("%.64q", name)
	if name == "" || quoted != `"`+name+`"` {
		name = quoted
	}
	if path == "" {
		return name
	}
	return path + "." + name
}
