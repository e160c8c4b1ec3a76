package broker

import (
	"github.com/outrider-webhooks/outrider/internal/model"
	"github.com/outrider-webhooks/outrider/internal/stream"
)

const (
	// InboxRoot starts each subject on which Outrider takes replies. They carry events and
	// endpoints, so they keep clear of _INBOX, to which other clients are allowed to subscribe.
	InboxRoot = "_INBOX_outrider"
	// RelayInbox is the Config.Inbox of a relay.
	RelayInbox = InboxRoot + ".relay"
	hubInbox   = InboxRoot + ".hub"
)

// RegionInbox is the Config.Inbox of a region's dispatchers.
func RegionInbox(region string) string { return InboxRoot + ".region." + region }

// apiSubjects spells JetStream API subjects both ways: a leaf node's permissions are checked
// before the domain is mapped away, and a direct client's after.
func apiSubjects(domain string, ops ...string) []string {
	var subjects []string
	for _, op := range ops {
		subjects = append(subjects, "$JS.API."+op)
		if domain != "" {
			subjects = append(subjects, "$JS."+domain+".API."+op)
		}
	}
	return subjects
}

func peekOp(keys string) string {
	return "DIRECT.GET." + string(registryStream) + "." + registryPrefix + keys
}

// ProducerPermissions lets a service publish events for a tenant, or with ">" for any. It takes
// its acknowledgements on subjects below inbox.
func ProducerPermissions(tenant, inbox string) stream.Permissions {
	return stream.Permissions{Publish: []string{eventsPrefix + tenant}, Subscribe: []string{inbox + ".>"}}
}

// RelayPermissions lets a relay store events, raise alerts, report, and read event types.
func RelayPermissions(domain string) stream.Permissions {
	return stream.Permissions{
		Publish: append([]string{acceptedSubject, alertSubject, hubPrefix + "outbox.*"},
			apiSubjects(domain, "STREAM.INFO."+string(EventsStream), peekOp("type.*"))...),
		Subscribe: []string{RelayInbox + ".>"},
	}
}

// RegionPermissions lets a dispatcher work on its region's queues, endpoints and state only.
func RegionPermissions(region, domain string) stream.Permissions {
	state := string(stateStream(region))
	ops := []string{"STREAM.MSG.GET." + state, "DIRECT.GET." + state, peekOp("endpoint." + region + ".*")}
	var p stream.Permissions
	for _, rest := range []string{"attempts", "alerts", "dead.>", "state.>", "hints", "hello", "roster", "answers.*"} {
		p.Publish = append(p.Publish, regionSubject(region, rest))
	}
	for shard := range model.Shards {
		q := string(queueStream(region, shard))
		ops = append(ops, "STREAM.INFO."+q, "STREAM.MSG.GET."+q, "STREAM.MSG.DELETE."+q,
			"CONSUMER.NAMES."+q, "CONSUMER.CREATE."+q+".*", "CONSUMER.DELETE."+q+".*", "CONSUMER.MSG.NEXT."+q+".*")
		p.Publish = append(p.Publish, "$JS.ACK."+q+".>", "$JS.ACK.*.*."+q+".>")
	}
	p.Publish = append(p.Publish, apiSubjects(domain, ops...)...)
	p.Subscribe = []string{RegionInbox(region) + ".>", regionSubject(region, "hints"), regionSubject(region, "roster"), regionSubject(region, "calls.*")}
	return p
}
