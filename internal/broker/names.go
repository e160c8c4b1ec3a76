package broker

import (
	"fmt"
	"hash/fnv"
	"regexp"
	"strconv"
	"strings"

	"github.com/oklog/ulid/v2"
)

// Stream is the name of a JetStream stream.
type Stream string

// The streams of the hub. Each region adds a state stream and up to Shards queue streams.
const (
	// Inbox holds what services and edges publish over NATS, until it has been checked.
	Inbox Stream = "OUTRIDER_INBOX"
	// Rejected keeps what came through the inbox and was no valid event.
	Rejected Stream = "OUTRIDER_REJECTED"
	// Events holds accepted events. Their position in it is their sequence number.
	Events Stream = "OUTRIDER_EVENTS"
	// Routes records which endpoints each event went to, and so how far the router has come.
	Routes Stream = "OUTRIDER_ROUTES"
	// Attempts is the append-only record of attempts and of each delivery's changes of status.
	Attempts Stream = "OUTRIDER_ATTEMPTS"
	// Dead holds each dead letter with its own copy of the event.
	Dead Stream = "OUTRIDER_DEAD"

	registryStream Stream = "OUTRIDER_REGISTRY"
	hubStream      Stream = "OUTRIDER_HUB"

	statePrefix = "OUTRIDER_STATE_"
	queuePrefix = "OUTRIDER_QUEUE_"
)

const (
	// eventsPrefix, followed by a tenant, is where services publish CloudEvents.
	eventsPrefix    = "outrider.events."
	alertSubject    = "outrider.alerts"
	rejectedSubject = "outrider.rejected"
	acceptedSubject = "outrider.accepted"
	routesSubject   = "outrider.routes"
	registryPrefix  = "outrider.registry."
	hubPrefix       = "outrider.hub."
	regionPrefix    = "outrider.region."
)

const (
	// Shards is the number of queue streams in a region. An acknowledgement visits every consumer
	// of its stream, so endpoints are spread over many.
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

// regionSubject is a subject in the region's own namespace, which is all that its edges may use.
func regionSubject(region, rest string) string { return regionPrefix + region + "." + rest }

func stateStream(region string) Stream { return Stream(statePrefix + region) }

func queueStream(region string, shard int) Stream {
	return Stream(queuePrefix + region + "_" + strconv.Itoa(shard))
}

// Queue is where one endpoint's deliveries wait.
type Queue struct {
	Region   string `json:"region"`
	Shard    int    `json:"shard"`
	Endpoint string `json:"endpoint"`
}

// Stream is the stream that holds the queue.
func (q Queue) Stream() Stream { return queueStream(q.Region, q.Shard) }

func (q Queue) subject() string {
	return regionPrefix + q.Region + ".queue." + strconv.Itoa(q.Shard) + "." + q.Endpoint
}

// ShardFor picks the shard of a new endpoint. The choice is stored, so it may change between releases.
func ShardFor(endpoint string) int {
	h := fnv.New32a()
	_, _ = h.Write([]byte(endpoint)) // a hash never fails
	return int(h.Sum32() % Shards)
}

// NewID returns a unique id with the given prefix, such as "ep_". Later ids sort higher.
func NewID(prefix string) string { return prefix + strings.ToLower(ulid.Make().String()) }

// IsID reports whether id has the form that NewID gives, which makes it safe in a subject.
func IsID(prefix, id string) bool {
	rest, ok := strings.CutPrefix(id, prefix)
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

func lastToken(subject string) string { return subject[strings.LastIndexByte(subject, '.')+1:] }
