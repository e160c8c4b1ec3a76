package stream

import (
	"context"
	"encoding/json"
	"fmt"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Account is what a NATS account uses, and its limits. A limit of zero or less is none.
type Account struct {
	// Bytes and MaxBytes are summed over the replicas, unless the account has limits for each number of replicas.
	Bytes, MaxBytes             int64
	Streams, MaxStreams         int
	MaxConsumers, MaxAckPending int
	MaxBytesRequired            bool
}

// Account asks for the usage and the limits that apply to this connection's streams.
func (c *Conn) Account(ctx context.Context) (Account, error) {
	var info struct {
		jetstream.AccountInfo
		Error *jetstream.APIError `json:"error"`
	}
	m, err := c.request(ctx, &nats.Msg{Subject: c.api + "INFO"}, requestTimeout)
	if err == nil {
		err = json.Unmarshal(m.Data, &info)
	}
	if err == nil && info.Error != nil {
		err = info.Error
	}
	if err != nil {
		return Account{}, fmt.Errorf("ask JetStream about the account: %w", err)
	}
	tier, tiered := info.Tiers["R"+strconv.Itoa(c.cfg.Replicas)]
	if !tiered {
		tier = info.Tier
	}
	limits := tier.Limits
	return Account{
		Bytes: int64(tier.Store), MaxBytes: limits.MaxStore, Streams: tier.Streams, MaxStreams: limits.MaxStreams,
		MaxConsumers: limits.MaxConsumers, MaxAckPending: limits.MaxAckPending, MaxBytesRequired: limits.MaxBytesRequired,
	}, nil
}

// Above reports whether the account uses more than a percentage of its storage limit.
func (a Account) Above(percent int64) bool { return a.MaxBytes > 0 && a.Bytes > a.MaxBytes/100*percent }
