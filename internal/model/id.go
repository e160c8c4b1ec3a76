// Package model defines Outrider's records (events, deliveries, attempts, health and alerts), their
// ids, and how they are encoded for storage. It does no I/O and knows nothing of NATS.
package model

import (
	"fmt"
	"hash/fnv"
	"regexp"
	"strconv"
	"strings"

	"github.com/oklog/ulid/v2"
)

const (
	// Shards is the number of groups into which a region's endpoints are divided. Each belongs to one lane.
	Shards = 64
	// DefaultRegion is the region of an endpoint or dispatcher that names none.
	DefaultRegion = "default"
	// SystemTenant owns Outrider's own alerts.
	SystemTenant = "_system"
)

var regionName = regexp.MustCompile(`^[a-z0-9][a-z0-9-]{0,31}$`)

// CheckRegion refuses a name that cannot be part of a subject and a stream's name.
func CheckRegion(name string) error {
	if !regionName.MatchString(name) {
		return fmt.Errorf("region %q is not 1 to 32 lower-case letters, digits and hyphens, such as eu-west", name)
	}
	return nil
}

// ShardFor picks the shard of a new endpoint. The choice is stored, so it may change between releases.
func ShardFor(endpoint string) int {
	h := fnv.New32a()
	_, _ = h.Write([]byte(endpoint)) // a hash never fails
	return int(h.Sum32() % Shards)
}

// NewID returns a unique id with the given prefix, such as "ep_". Later ids sort higher.
func NewID(prefix string) string { return prefix + strings.ToLower(ulid.Make().String()) }

// IsID reports whether id has a form that NewID or NewKSUID gives, which makes it safe in a subject.
func IsID(prefix, id string) bool {
	rest, ok := strings.CutPrefix(id, prefix)
	if ok && len(rest) == ksuidLength {
		return strings.Trim(rest, base62Digits) == ""
	}
	return ok && len(rest) == ulid.EncodedSize && strings.Trim(rest, "0123456789abcdefghijklmnopqrstuvwxyz") == ""
}

// EndpointPrefix starts every endpoint's id.
const EndpointPrefix = "ep_"

// DeliveryID names the delivery of the event with sequence number seq to an endpoint. A replay
// is the same delivery again.
func DeliveryID(seq uint64, endpoint string) string {
	return "dlv_" + strconv.FormatUint(seq, 10) + "_" + strings.TrimPrefix(endpoint, EndpointPrefix)
}

// ParseDeliveryID undoes DeliveryID.
func ParseDeliveryID(id string) (seq uint64, endpoint string, ok bool) {
	number, rest, _ := strings.Cut(strings.TrimPrefix(id, "dlv_"), "_")
	seq, err := strconv.ParseUint(number, 10, 64)
	endpoint = EndpointPrefix + rest
	if err != nil || !IsID(EndpointPrefix, endpoint) || DeliveryID(seq, endpoint) != id {
		return 0, "", false
	}
	return seq, endpoint, true
}
