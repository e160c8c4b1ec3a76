package receiver

import (
	"errors"
	"strings"
	"time"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/envelope/signature"
)

// members checks a request, and returns a record for each of its deliveries. One from a batch is
// stored as if its event had come alone, under the webhook-id that it would have had.
func (rec record) members(anyContent bool) ([]record, error) {
	if !strings.HasPrefix(strings.ToLower(rec.Header.Get("Content-Type")), "application/cloudevents-batch") {
		_, err := rec.delivery(anyContent)
		return []record{rec}, err
	}
	events, _, err := anySize.FromHTTP(rec.Header, rec.Body)
	if err != nil {
		return nil, err
	}
	ids, err := rec.memberIDs(events)
	if err != nil {
		return nil, err
	}
	records := make([]record, len(events))
	for i, event := range events {
		header := rec.Header.Clone()
		header.Set("Content-Type", envelope.MediaType)
		header.Set(signature.HeaderID, ids[i])
		// A store hands deliveries out by their time, so that keeps the order of the batch.
		records[i] = record{Version: recordVersion, ReceivedAt: rec.ReceivedAt.Add(time.Duration(i) * time.Microsecond), Header: header, Body: event.Bytes()}
	}
	return records, nil
}

// memberIDs works out the events' webhook-ids. They depend on the tenant, whose header is not signed.
// The batch's own id is signed and made from them, so it shows whether that header is true.
func (rec record) memberIDs(events []*envelope.Event) ([]string, error) {
	batchID := rec.Header.Get(signature.HeaderID)
	ours := strings.HasPrefix(batchID, envelope.BatchIDPrefix)
	tenants := []string{""}
	if ours {
		tenants = rec.tenants
	}
	ids := make([]string, len(events))
	for _, tenant := range tenants {
		for i, event := range events {
			ids[i] = envelope.WebhookID(tenant, event.Source(), event.ID())
		}
		if !ours || envelope.BatchID(ids) == batchID {
			return ids, nil
		}
	}
	return nil, errors.New("the batch's webhook-id does not fit its events and its tenant header")
}
