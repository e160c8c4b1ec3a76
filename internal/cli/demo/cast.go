package demo

import (
	"encoding/json"
	"net/http"
	"time"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

// character is a subscriber's part in the demo.
type character struct {
	name, trait, tenant string
	endpoint            wire.EndpointInput
	respond             func(order, attempt int) reply
}

type reply struct {
	after  time.Duration
	status int
	body   string
}

var thanks = reply{status: http.StatusOK, body: `{"received":true}`}

func waits(all ...time.Duration) wire.Opt[[]wire.Duration] {
	schedule := make([]wire.Duration, len(all))
	for i, d := range all {
		schedule[i] = wire.Duration(d)
	}
	return wire.Set(schedule)
}

// cast is the subscribers of the story.
var cast = []character{{
	name: "healthy", trait: "answers 200", tenant: tenant,
	endpoint: wire.EndpointInput{Description: wire.Set("Warehouse: picks and packs orders")},
	respond:  func(int, int) reply { return thanks },
}, {
	name: "flaky", trait: "often fails", tenant: tenant,
	endpoint: wire.EndpointInput{
		Description: wire.Set("Accounting: often fails at first"), EventTypes: wire.Set([]string{"order.*"}),
		RetrySchedule: waits(700*time.Millisecond, 1500*time.Millisecond, 5*time.Second, 30*time.Second),
	},
	respond: func(order, attempt int) reply {
		if attempt <= [...]int{0, 1, 0, 2}[order%4] {
			return reply{status: http.StatusInternalServerError, body: `{"error":"the ledger is locked, try again"}`}
		}
		return thanks
	},
}, {
	name: "slow", trait: "takes 1.5s each", tenant: tenant,
	endpoint: wire.EndpointInput{
		Description: wire.Set("Analytics: slow, two at a time"), EventTypes: wire.Set([]string{orderPaid}), MaxConcurrency: wire.Set(2),
	},
	respond: func(int, int) reply { return reply{1500 * time.Millisecond, thanks.status, thanks.body} },
}}

// extras are the subscribers that are added for the live traffic, so that the portal has failures to show
// and to fix.
var extras = []character{{
	name: "loyalty", tenant: tenant,
	endpoint: wire.EndpointInput{Description: wire.Set("Loyalty points: rejects some orders, until they are replayed"), EventTypes: wire.Set([]string{orderPaid})},
	respond: func(order, attempt int) reply {
		if order%7 == 0 && attempt == 1 {
			return reply{status: http.StatusUnprocessableEntity, body: `{"error":"this customer has no loyalty card yet"}`}
		}
		return thanks
	},
}, {
	name: "helpdesk", tenant: tenant,
	endpoint: wire.EndpointInput{Description: wire.Set("Help desk: has moved, and answers 404"), EventTypes: wire.Set([]string{orderRefunded})},
	respond:  func(int, int) reply { return reply{status: http.StatusNotFound, body: "no such page"} },
}, {
	name: "erp", tenant: otherTenant,
	endpoint: wire.EndpointInput{Description: wire.Set("ERP: another tenant's endpoint")},
	respond: func(order, _ int) reply {
		return reply{time.Duration(20+order%9*15) * time.Millisecond, thanks.status, thanks.body}
	},
}}

const (
	otherTenant = "globex"

	orderPaid     = "order.paid"
	orderShipped  = "order.shipped"
	orderRefunded = "order.refunded"
)

var (
	orderExample = json.RawMessage(`{"order": 1001, "item": "teapot", "total": 24.50, "currency": "EUR"}`)
	orderSchema  = json.RawMessage(`{"type": "object", "required": ["order", "total", "currency"], "properties": {
		"order": {"type": "integer"}, "item": {"type": "string"}, "total": {"type": "number"}, "currency": {"type": "string"}}}`)

	catalogue = []wire.EventType{
		{Name: orderPaid, Category: "Orders", Description: "An order has been paid for, and can be packed.", Example: orderExample, Schema: orderSchema},
		{Name: orderShipped, Category: "Orders", Description: "An order has left the warehouse.", Example: orderExample, Schema: orderSchema},
		{Name: orderRefunded, Category: "Orders", Description: "An order's total has been paid back.", Example: orderExample, Schema: orderSchema},
	}
)
