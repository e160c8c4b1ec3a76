package relay

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/relay/internal/store"
)

// Admin sets up an outbox and tends its rejected rows. It needs only the database.
type Admin struct{ db *database }

// NewAdmin checks o. It connects when first used.
func NewAdmin(o Outbox) (*Admin, error) {
	db, err := open(o)
	if err != nil {
		return nil, err
	}
	return &Admin{db}, nil
}

// Close closes the connections.
func (a *Admin) Close() error { return a.db.store.Close() }

// Name names the outbox without its user or password.
func (a *Admin) Name() string { return a.db.name }

// SQL returns what Init runs, for a migration tool.
func (a *Admin) SQL() string { return strings.Join(a.db.store.Schema(), ";\n\n") + ";\n" }

// Init creates whatever the outbox lacks, and checks that a relay could read it. It changes no row,
// and can be run again.
func (a *Admin) Init(ctx context.Context) error {
	err := a.db.backend.Init(ctx)
	if err == nil {
		_, err = a.db.inspect(ctx, envelope.DefaultMaxBytes)
	}
	return a.explain(err)
}

// StrictSQL returns what MakeStrict runs, for a migration tool.
func (a *Admin) StrictSQL() (string, error) {
	statements, err := a.db.store.StrictSchema()
	return strings.Join(statements, ";\n\n") + ";\n", err
}

// MakeStrict adds constraints, so that the commonest bad rows fail in the transaction that writes
// them. It comes after Init, and can be run again.
func (a *Admin) MakeStrict(ctx context.Context) error { return a.explain(a.db.store.MakeStrict(ctx)) }

func (a *Admin) explain(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", a.db.name, a.db.store.Explain(err))
}

// RejectedRow is a row that was set aside.
type RejectedRow struct {
	// ID numbers the row among the rejected ones. It is not the id that it had in the outbox.
	ID         int64     `json:"id"`
	Reason     string    `json:"reason"`
	RejectedAt time.Time `json:"rejected_at"`
	// Requeued is set while the row waits for a relay to try it again.
	Requeued bool `json:"requeued"`

	Tenant       string `json:"tenant"`
	Type         string `json:"type"`
	EventID      string `json:"event_id"`
	Source       string `json:"source"`
	Subject      string `json:"subject,omitempty"`
	ContentType  string `json:"content_type,omitempty"`
	PartitionKey string `json:"partition_key,omitempty"`
	Extensions   string `json:"extensions,omitempty"`
	Traceparent  string `json:"traceparent,omitempty"`
	CreatedAt    string `json:"created_at,omitempty"`
	DataSize     int64  `json:"data_size"`
	// Data is what data or data_binary holds. Only [Admin.Row] reads it.
	Data []byte `json:"data_base64,omitempty"`
}

func exported(r store.Rejected) RejectedRow {
	id, _ := strconv.ParseInt(r.ID, 10, 64) // the column is an integer
	return RejectedRow{
		ID: id, Reason: r.Reason, RejectedAt: r.RejectedAt, Requeued: r.Requeued,
		Tenant: r.Tenant, Type: r.Type, EventID: cmp.Or(r.EventID, r.UID), Source: r.Source, Subject: r.Subject,
		ContentType: r.ContentType, PartitionKey: r.PartitionKey, Extensions: r.Extensions, Traceparent: r.Traceparent,
		CreatedAt: r.CreatedAt, DataSize: max(r.Omitted, int64(len(r.Data)+len(r.DataBinary))), Data: []byte(cmp.Or(r.Data, r.DataBinary)),
	}
}

// Rejected yields the rejected rows without their data, oldest first. An error ends the sequence.
func (a *Admin) Rejected(ctx context.Context) iter.Seq2[RejectedRow, error] {
	return func(yield func(RejectedRow, error) bool) {
		for after := int64(0); ; {
			rows, err := a.db.store.Rejected(ctx, store.Filter{After: after})
			if err != nil {
				yield(RejectedRow{}, a.explain(err))
			}
			if len(rows) == 0 {
				return
			}
			for _, row := range rows {
				r := exported(row)
				after = r.ID
				if !yield(r, nil) {
					return
				}
			}
		}
	}
}

// Row returns one rejected row with its data.
func (a *Admin) Row(ctx context.Context, id int64) (RejectedRow, error) {
	rows, err := a.db.store.Rejected(ctx, store.Filter{ID: id, MaxData: 1 << 30})
	if err != nil {
		return RejectedRow{}, a.explain(err)
	}
	if id <= 0 || len(rows) == 0 {
		return RejectedRow{}, a.noRow(id)
	}
	return exported(rows[0]), nil
}

func (a *Admin) noRow(id int64) error {
	return fmt.Errorf("%s has no rejected row %d; `outrider outbox rejected` lists them", a.db.name, id)
}

// Change gives a column of a rejected row a new value. An empty value clears it.
type Change struct{ Column, Value string }

var editable = store.FieldNames[slices.Index(store.FieldNames[:], "tenant"):]

// Mend changes a rejected row, which stays where it is until requeued. Setting one of data and
// data_binary clears the other.
func (a *Admin) Mend(ctx context.Context, id int64, changes ...Change) error {
	var set []store.Change
	assign := func(column, value string) {
		set = slices.DeleteFunc(set, func(c store.Change) bool { return c.Column == column })
		set = append(set, store.Change{Column: column, Value: value})
	}
	for _, c := range changes {
		switch {
		case !slices.Contains(editable, c.Column):
			return fmt.Errorf("there is no column %q to mend; use one of %s", c.Column, strings.Join(editable, ", "))
		case c.Column == "data" && c.Value != "":
			assign("data_binary", "")
		case c.Column == "data_binary" && c.Value != "":
			assign("data", "")
		}
		assign(c.Column, c.Value)
	}
	found, err := a.db.store.Edit(ctx, id, set)
	if err == nil && !found {
		return a.noRow(id)
	}
	return a.explain(err)
}

// Requeue has the active relay try a rejected row again. If it is still invalid, it is rejected anew.
func (a *Admin) Requeue(ctx context.Context, id int64) error {
	return a.one(ctx, id, a.db.store.Requeue)
}

// RequeueAll requeues every rejected row, and returns how many.
func (a *Admin) RequeueAll(ctx context.Context) (int64, error) {
	n, err := a.db.store.Requeue(ctx, store.Every)
	return n, a.explain(err)
}

// Discard deletes a rejected row for good.
func (a *Admin) Discard(ctx context.Context, id int64) error {
	return a.one(ctx, id, a.db.store.Discard)
}

// DiscardAll deletes every rejected row that is not requeued, and returns how many.
func (a *Admin) DiscardAll(ctx context.Context) (int64, error) {
	n, err := a.db.store.Discard(ctx, store.Every)
	return n, a.explain(err)
}

func (a *Admin) one(ctx context.Context, id int64, do func(context.Context, int64) (int64, error)) error {
	if id <= 0 {
		return a.noRow(id)
	}
	n, err := do(ctx, id)
	if err == nil && n == 0 {
		return a.noRow(id)
	}
	return a.explain(err)
}
