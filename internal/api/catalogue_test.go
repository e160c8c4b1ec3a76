package api_test

import (
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

const paidType = "/v1/event-types/order.paid"

func TestCatalogueGuardsSubscriptions(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	_, early := r.endpoint(idleURL, `,"event_types":["anything"]`)
	put := r.want(200, "PUT "+paidType, `{"category":"Orders","description":"Paid","translations":{"pt-BR":"Pago"},
		"example":{"order":12345678901234567890},"schemas":{"2":{"required":["order"]}}}`).body
	again := ask[wire.EventType](r, 200, "PUT "+paidType, string(put))
	same(t, "put back", []any{string(again.Example), again.Translations["pt-BR"], again.CreatedAt.Before(again.UpdatedAt)}, []any{`{"order":12345678901234567890}`, "Pago", true})
	r.want(200, "PUT /v1/event-types/old%2Fname", `{"deprecation":"use order.paid"}`)
	same(t, "by category", len(get[wire.List[wire.EventType]](r, "/v1/event-types?category=Orders").Items), 1)

	create := func(pattern string) string { return `{"url":"` + idleURL + `","event_types":["` + pattern + `"]}` }
	r.refused(422, "event_types[0]", `did you mean "order.paid"`, "POST "+acme+"/endpoints", create("order.payed"))
	r.refused(422, "event_types[0]", "matches nothing", "POST "+acme+"/endpoints", create("invoice.*"))
	ep, _ := r.endpoint(idleURL, `,"event_types":["order.*","outrider.delivery.dead","old/name"]`)
	same(t, "warnings", ep.Warnings, []string{"old/name is deprecated: use order.paid"})
	r.want(200, "PATCH "+early, `{"event_types":["anything","order.paid"]}`)

	r.refused(404, "", `"order.paid"`, "GET /v1/event-types/order.pad", "")
	r.want(204, "DELETE "+paidType, "")
	r.want(404, "DELETE "+paidType, "")
}

func TestBadEntries(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.refused(422, "schema", "nothing is ever fetched", "PUT "+paidType, `{"schema":{"$ref":"`+r.url+`/openapi.json"}}`)
	r.refused(422, "schemas.2", "/type", "PUT "+paidType, `{"schemas":{"2":{"type":"text"}}}`)
	r.refused(422, "validate", "no schema", "PUT "+paidType, `{"validate":true}`)
	r.refused(422, "example", "fits no schema", "PUT "+paidType, `{"schema":{"type":"object"},"example":1}`)
	r.refused(422, "translations.german", "language tag", "PUT "+paidType, `{"translations":{"german":"x"}}`)
	r.refused(422, "name", "path", "PUT "+paidType, `{"name":"other"}`)
	r.refused(422, "name", "*", "PUT /v1/event-types/order.*", "")
	r.refused(422, "name", "Outrider's own", "PUT /v1/event-types/outrider.ping", "")
	r.refused(413, "", "limit", "PUT "+paidType, `{"example":"`+strings.Repeat("x", 600<<10)+`"}`)
}

func TestValidationOnTheWayIn(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	const schema = `"schema":{"properties":{"n":{"type":"integer"}}}`
	r.want(200, "PUT "+paidType, `{`+schema+`}`)
	r.want(202, postEvents, event("1", `{"n":"x"}`), structured...)
	r.want(200, "PUT "+paidType, `{"validate":true,`+schema+`}`)
	r.refused(422, "data.n", "want integer", postEvents, event("2", `{"n":"x"}`), structured...)
	r.refused(422, "[1].data.n", "order.paid", postEvents, "["+event("3", `{"n":1}`)+","+event("4", `{"n":1.5}`)+"]", batch...)
	same(t, "the batch's valid event was not stored", r.post("3").Duplicate, false)
}
