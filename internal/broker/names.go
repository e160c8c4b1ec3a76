package broker

import (
	"strconv"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/model"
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

// regionSubject is a subject in the region's own namespace, which is all that its edges may use.
func regionSubject(region, rest string) string { return regionPrefix + region + "." + rest }

func stateStream(region string) Stream { return Stream(statePrefix + region) }

func queueStream(region string, shard int) Stream {
	return Stream(queuePrefix + region + "_" + strconv.Itoa(shard))
}

// StreamOf returns the stream that holds a queue.
func StreamOf(q model.Queue) Stream { return queueStream(q.Region, q.Shard) }

func queueSubject(q model.Queue) string {
	return regionPrefix + q.Region + ".queue." + strconv.Itoa(q.Shard) + "." + q.Endpoint
}

func lastToken(subject string) string { return subject[strings.LastIndexByte(subject, '.')+1:] }
