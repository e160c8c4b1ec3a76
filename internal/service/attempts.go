package service

import (
	"context"
	"encoding/hex"
	"maps"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
)

// attempts returns a delivery's attempts, oldest first. A request that was lost on a reused
// connection is listed as an attempt of its own, before the one that it is stored in.
func (h History) attempts(ctx context.Context, seq uint64, endpoint string) ([]model.Attempt, error) {
	stored, err := h.index.Attempts(ctx, seq, endpoint)
	all := make([]model.Attempt, 0, len(stored))
	for _, a := range stored {
		if a.Lost.ID != "" {
			all = append(all, a.LostAttempt())
		}
		all = append(all, a)
	}
	return all, err
}

func attemptView(delivery string, a model.Attempt) wire.Attempt {
	return wire.Attempt{
		ID: a.ID, DeliveryID: delivery, Number: a.Number, At: a.At.UTC(), Region: a.Region,
		URL: a.URL, RequestHeaders: headersView(a.RequestHeader), PayloadSHA256: hex.EncodeToString(a.SHA256[:]),
		StatusCode: a.StatusCode, DurationMS: a.Duration.Milliseconds(), Error: a.Error, Note: a.Note, RedirectTo: a.RedirectTo,
		ResponseHeaders: headersView(a.ResponseHeader), ResponseBody: strings.ToValidUTF8(string(a.Response), "\ufffd"),
		Transform: a.Transform, BatchID: a.BatchID, BatchSize: a.BatchSize,
	}
}

func headersView(lines model.HeaderLines) map[string]string {
	if lines == "" {
		return nil
	}
	return maps.Collect(lines.All())
}
