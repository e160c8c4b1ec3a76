package broker

import (
	"strconv"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

// The streams of the hub. Each region adds those below.
const (
	// InboxStream holds what services and edges publish over NATS, until it has been checked.
	InboxStream stream.Name = "OUTRIDER_INBOX"
	// RejectedStream keeps what came through the inbox and was no valid event.
	RejectedStream stream.Name = "OUTRIDER_REJECTED"
	// EventsStream holds accepted events. Their position in it is their sequence number.
	EventsStream stream.Name = "OUTRIDER_EVENTS"
	// RoutesStream records which endpoints each event went to.
	RoutesStream stream.Name = "OUTRIDER_ROUTES"
	// RoutingStream holds the record of how far the events have been routed.
	RoutingStream stream.Name = "OUTRIDER_ROUTING"
	// AttemptsStream is the append-only record of attempts and of each delivery's changes of status.
	AttemptsStream stream.Name = "OUTRIDER_ATTEMPTS"
	// DeadStream holds each dead letter with its own copy of the event.
	DeadStream stream.Name = "OUTRIDER_DEAD"

	registryStream stream.Name = "OUTRIDER_REGISTRY"
	// HubStream holds the rosters of the hubs, and the reports of the relays.
	HubStream stream.Name = "OUTRIDER_HUB"
)

// The streams of a region start with these, and end with its name.
const (
	statePrefix     = "OUTRIDER_STATE_"
	lanesPrefix     = "OUTRIDER_LANES_"
	resultsPrefix   = "OUTRIDER_RESULTS_"
	endpointsPrefix = "OUTRIDER_ENDPOINTS_"
	// queuesPrefix is followed by the region and a number below QueueStreams.
	queuesPrefix = "OUTRIDER_QUEUES_"
)

// QueueStreams is how many streams hold a region's own queues. A purge visits every consumer of
// its stream, so there are several; writes share a sync only within a stream, so there are few.
const QueueStreams = 4

const (
	// eventsPrefix, followed by a tenant, is where services publish CloudEvents.
	eventsPrefix    = "outrider.events."
	alertSubject    = "outrider.alerts"
	rejectedSubject = "outrider.rejected"
	acceptedSubject = "outrider.accepted"
	routesSubject   = "outrider.routes"
	routingPrefix   = "outrider.routing."
	registryPrefix  = "outrider.registry."
	hubPrefix       = "outrider.hub."
	regionPrefix    = "outrider.region."
)

// regionSubject is a subject in the region's own namespace, which is all that its edges may use.
func regionSubject(region, rest string) string { return regionPrefix + region + "." + rest }

func stateStream(region string) stream.Name { return stream.Name(statePrefix + region) }

// IsTable reports whether a stream holds a table.
func IsTable(s stream.Name) bool {
	return s == registryStream || s == HubStream || strings.HasPrefix(string(s), statePrefix)
}

func lanesStream(region string) stream.Name     { return stream.Name(lanesPrefix + region) }
func resultsStream(region string) stream.Name   { return stream.Name(resultsPrefix + region) }
func endpointsStream(region string) stream.Name { return stream.Name(endpointsPrefix + region) }

// queuesStream holds the own queues of a lane's endpoints.
func queuesStream(region string, lane int) stream.Name {
	return stream.Name(queuesPrefix + region + "_" + strconv.Itoa(lane%QueueStreams))
}

// laneSubject matches the pages of a lane, whichever router wrote them.
func laneSubject(region string, lane int) string {
	return writerSubject(region, "*", strconv.Itoa(lane))
}

// writerSubject is where one run of a router writes a lane's pages.
func writerSubject(region, writer, lane string) string {
	return regionSubject(region, "lane."+writer+"."+lane)
}

func queueSubject(q model.Queue) string {
	return regionPrefix + q.Region + ".own." + strconv.Itoa(q.Lane()) + "." + q.Endpoint
}

// movedSubject takes the progress that is stored together with a writer's moves to a lane's queues stream.
func movedSubject(region string, lane int, writer string) string {
	return regionSubject(region, "moved."+strconv.Itoa(lane%QueueStreams)+"."+writer)
}

// WorkStreams lists the streams through which a region's deliveries pass, in the order in which
// to copy them while they are in use. Results come before the queues: their progress speaks of
// moves, which a copy of the queues must then have.
func WorkStreams(region string) []stream.Name {
	streams := []stream.Name{lanesStream(region), resultsStream(region)}
	for i := range QueueStreams {
		streams = append(streams, queuesStream(region, i))
	}
	return streams
}

// IsDerived reports whether a hub makes the stream's content again from other streams.
func IsDerived(s stream.Name) bool { return strings.HasPrefix(string(s), endpointsPrefix) }

// RegionOf returns the region to which a stream belongs. For a stream of the hub's, ok is false.
func RegionOf(s stream.Name) (region string, ok bool) {
	for _, prefix := range []string{statePrefix, lanesPrefix, resultsPrefix, endpointsPrefix, queuesPrefix} {
		if rest, found := strings.CutPrefix(string(s), prefix); found {
			region, _, _ = strings.Cut(rest, "_")
			return region, true
		}
	}
	return "", false
}
