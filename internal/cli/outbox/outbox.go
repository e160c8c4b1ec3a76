// Package outbox is the `outrider outbox` command: it creates the outbox table, and lists, edits,
// requeues and discards the rows that the relay rejected.
package outbox

import (
	"errors"

	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/relay"
)

// Command is a kong command.
type Command struct {
	Init     initCmd     `cmd:"" help:"Create the outbox table. Safe to run again."`
	Rejected rejectedCmd `cmd:"" aliases:"list" help:"List the rows that were set aside, and why."`
	Show     showCmd     `cmd:"" help:"Show a rejected row."`
	Mend     editCmd     `cmd:"" help:"Change a rejected row."`
	Requeue  requeueCmd  `cmd:"" help:"Have the relay try rejected rows again."`
	Discard  discardCmd  `cmd:"" help:"Delete rejected rows for good."`
}

const noOutbox = "say which database with --outbox postgres://…, mysql://… or sqlite:PATH"

func withAdmin(o relay.Outbox, do func(*relay.Admin) error) error {
	admin, err := relay.NewAdmin(o)
	if err != nil {
		return config.Usagef("--outbox: %w", err)
	}
	return errors.Join(do(admin), admin.Close())
}

// withOne is for the commands that take a row's id, which means something in one outbox only.
func (f Flags) withOne(do func(*relay.Admin) error) error {
	switch all := f.Outboxes(); len(all) {
	case 0:
		return config.Usagef(noOutbox)
	case 1:
		return withAdmin(all[0], do)
	default:
		return config.Usagef("%d outboxes are configured; name one with --outbox", len(all))
	}
}
