package envelope

import (
	"crypto/sha256"
	"encoding/base32"
	"encoding/binary"
	"strings"
)

var idEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

// WebhookID returns the webhook-id of an event: "msg_" and 26 letters and digits. It depends on
// the event's identity alone, so every retry, replay and late duplicate has the same one, and it
// never holds the full stop that separates the parts of a signed message.
func WebhookID(tenant, source, id string) string {
	identity := make([]byte, 0, 256)
	for _, part := range [...]string{tenant, source, id} {
		identity = binary.BigEndian.AppendUint64(identity, uint64(len(part)))
		identity = append(identity, part...)
	}
	sum := sha256.Sum256(identity)
	out := append(make([]byte, 0, 30), "msg_"...)
	return string(idEncoding.AppendEncode(out, sum[:16]))
}

// BatchIDPrefix starts the webhook-id of a batch.
const BatchIDPrefix = "batch_"

// BatchID returns the webhook-id of a request that holds several events, given the [WebhookID] of
// each in order. A retry may group the events differently, so it does not serve to drop duplicates.
func BatchID(webhookIDs []string) string {
	sum := sha256.Sum256([]byte(strings.Join(webhookIDs, ",")))
	return BatchIDPrefix + idEncoding.EncodeToString(sum[:16])
}

// CheckTenant refuses a name that does not match [A-Za-z0-9_.:@-]{1,128}.
func CheckTenant(name string) error {
	valid := len(name) >= 1 && len(name) <= 128
	for i := 0; valid && i < len(name); i++ {
		valid = isAlphanumeric(name[i]) || strings.IndexByte("_.:@-", name[i]) >= 0
	}
	if !valid {
		return refuse("tenant", "%s is not a tenant name: use 1 to 128 of A-Z a-z 0-9 _ . : @ -", show(name))
	}
	return nil
}
