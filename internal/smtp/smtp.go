// Package smtp sends plain-text email through the operator's mail server.
package smtp

import (
	"context"
	"errors"
	"fmt"
	"net/mail"
	"net/netip"
	"net/url"
	"strconv"
	"time"

	gomail "github.com/wneessen/go-mail"
)

const timeout = 15 * time.Second

// Sender sends through one server, with a connection for each message. It is safe for concurrent use.
type Sender struct {
	host, from string
	options    []gomail.Option
}

// New checks a URL such as smtp://user:password@mail.example.com:587, and the sender's address. With
// smtps:// the connection begins with TLS. With smtp:// it changes to TLS if the server offers that,
// and must do so before a password leaves the machine. No error repeats the password.
func New(serverURL, from string) (*Sender, error) {
	u, err := url.Parse(serverURL)
	if err != nil || u.Scheme != "smtp" && u.Scheme != "smtps" || u.Hostname() == "" || u.RawQuery != "" {
		return nil, errors.New("the mail server's URL is not valid; write it like smtp://user:password@mail.example.com:587, or with smtps://")
	}
	if _, err := mail.ParseAddress(from); err != nil {
		return nil, fmt.Errorf("%q is not an address to send from; write it like \"Acme <webhooks@example.com>\"", from)
	}
	port := 587
	if u.Scheme == "smtps" {
		port = 465
	}
	if u.Port() != "" {
		port, _ = strconv.Atoi(u.Port()) // the client refuses what is out of range
	}
	s := &Sender{host: u.Hostname(), from: from, options: []gomail.Option{gomail.WithPort(port), gomail.WithTimeout(timeout)}}
	address, _ := netip.ParseAddr(s.host) // a name gives an address that is no loopback
	local := address.IsLoopback() || s.host == "localhost"
	auth := gomail.SMTPAuthAutoDiscover
	switch {
	case u.Scheme == "smtps":
		s.options = append(s.options, gomail.WithSSL())
	case local: // a server on this machine seldom has a certificate for that name
		s.options = append(s.options, gomail.WithTLSPolicy(gomail.NoTLS))
		auth = gomail.SMTPAuthPlainNoEnc
	case u.User == nil:
		s.options = append(s.options, gomail.WithTLSPolicy(gomail.TLSOpportunistic))
	default:
		s.options = append(s.options, gomail.WithTLSPolicy(gomail.TLSMandatory))
	}
	if u.User != nil {
		password, _ := u.User.Password()
		s.options = append(s.options, gomail.WithSMTPAuth(auth), gomail.WithUsername(u.User.Username()), gomail.WithPassword(password))
	}
	if _, err := gomail.NewClient(s.host, s.options...); err != nil {
		return nil, fmt.Errorf("the mail server's URL: %w", err)
	}
	return s, nil
}

// Message is a message to one address.
type Message struct {
	To, Subject, Text string
	// Unsubscribe, if set, is the page that ends such messages.
	Unsubscribe string
}

// Send returns once the server has taken the message.
func (s *Sender) Send(ctx context.Context, m Message) error {
	msg := gomail.NewMsg(gomail.WithNoDefaultUserAgent())
	if err := errors.Join(msg.From(s.from), msg.To(m.To)); err != nil {
		return err
	}
	msg.Subject(m.Subject)
	msg.SetGenHeader("Auto-Submitted", "auto-generated")
	if m.Unsubscribe != "" {
		msg.SetGenHeader(gomail.HeaderListUnsubscribe, "<"+m.Unsubscribe+">")
	}
	msg.SetBodyString(gomail.TypeTextPlain, m.Text)
	client, err := gomail.NewClient(s.host, s.options...)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return client.DialAndSendWithContext(ctx, msg)
}
