package main

import (
	"context"

	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/service"
	"github.com/outrider-webhooks/outrider/internal/smtp"
)

// MailFlags let tenants be told by email when their endpoints fail.
type MailFlags struct {
	SMTPURL  string `name:"smtp-url" group:"Portal" secret:"" placeholder:"URL" help:"Mail server for notices to tenants, such as smtp://user:password@mail.example.com:587. Default: no email."`
	MailFrom string `group:"Portal" placeholder:"ADDRESS" help:"Who the notices are from, such as 'Acme <webhooks@example.com>'."`
}

// mailer returns nil if there is no mail server.
func (f HubFlags) mailer() (func(context.Context, service.Mail) error, error) {
	switch {
	case f.SMTPURL == "" && f.MailFrom == "":
		return nil, nil
	case f.SMTPURL == "" || f.MailFrom == "" || f.PublicURL == "":
		return nil, config.Usagef("--smtp-url and --mail-from go together, and need --public-url for the links in an email")
	}
	sender, err := smtp.New(f.SMTPURL, f.MailFrom)
	if err != nil {
		return nil, config.Usagef("--smtp-url and --mail-from: %w", err)
	}
	return func(ctx context.Context, m service.Mail) error { return sender.Send(ctx, smtp.Message(m)) }, nil
}
