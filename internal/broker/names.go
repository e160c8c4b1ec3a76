package broker

import (
	"strconv"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// The streams of the hub. Each region adds a state stream and up to Shards queue streams.
const (
	// InboxStream holds what services and edges publish over NATS, until it has been checked.
	InboxStream stream.Name = "OUTRIDER_INBOX"
	// RejectedStream keeps what came through the inbox and was no valid event.
	RejectedStream stream.Name = "OUTRIDER_REJECTED"
	// EventsStream holds accepted events. Their position in it is their sequence number.
	EventsStream stream.Name = "OUTRIDER_EVENTS"
	// RoutesStream records which endpoints each event went to, and so how far the router has come.
	RoutesStream stream.Name = "OUTRIDER_ROUTES"
	// AttemptsStream is the append-only record of attempts and of each delivery's changes of status.
	AttemptsStream stream.Name = "OUTRIDER_ATTEMPTS"
	// DeadStream holds each dead letter with its own copy of the event.
	DeadStream stream.Name = "OUTRIDER_DEAD"

	registryStream stream.Name = "OUTRIDER_REGISTRY"
	hubStream      stream.Name = "OUTRIDER_HUB"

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

// regionSubject is a subject in the region's own namespace, which is all that its edges may use.
func regionSubject(region, rest string) string { return regionPrefix + region + "." + rest }

func stateStream(region string) stream.Name { return stream.Name(statePrefix + region) }

func queueStream(region string, shard int) stream.Name {
	return stream.Name(queuePrefix + region + "_" + strconv.Itoa(shard))
}

// StreamOf returns the stream that holds a queue.
func StreamOf(q model.Queue) stream.Name { return queueStream(q.Region, q.Shard) }

func queueSubject(q model.Queue) string {
	return regionPrefix + q.Region + ".queue." + strconv.Itoa(q.Shard) + "." + q.Endpoint
}

// IsQueue reports whether a stream holds a shard's queues.
func IsQueue(s stream.Name) bool { return strings.HasPrefix(string(s), queuePrefix) }

// IsTable reports whether a stream holds a table.
func IsTable(s stream.Name) bool {
	return s == registryStream || s == hubStream || strings.HasPrefix(string(s), statePrefix)
}
