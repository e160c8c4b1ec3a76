package broker

import (
	"strings"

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

// Service is a subject of the hub's account that another account may send to. NATS gives each
// request a reply subject of its own in the hub's account, so the sender's can reach only what its
// own account imports.
type Service struct {
	Subject string `json:"subject"`
	// To is what the importing account calls it, if that differs.
	To string `json:"to,omitempty"`
}

// ProducerServices is what the producers' account imports.
func ProducerServices() []Service { return []Service{{Subject: eventsPrefix + ">"}} }

// RelayServices is what the relays' account imports.
func RelayServices(domain string) []Service {
	services := []Service{{Subject: acceptedSubject}, {Subject: alertSubject}, {Subject: hubPrefix + "outbox.*"}}
	// Unless an account imports INFO, the server answers its every JetStream request with "not enabled".
	for _, op := range []string{"INFO", "STREAM.INFO." + string(EventsStream), peekOp("type.*")} {
		spellings := apiSubjects(domain, op)
		services = append(services, Service{Subject: spellings[0]})
		if domain != "" {
			services = append(services, Service{Subject: spellings[0], To: spellings[1]})
		}
	}
	return services
}

// RegionPermissions lets a dispatcher work on its region's streams only.
func RegionPermissions(region, domain string) stream.Permissions {
	var p stream.Permissions
	for _, rest := range []string{"results.>", "own.>", "moved.>", "state.>", "freed", "hello", "read", "roster", "answers.*"} {
		p.Publish = append(p.Publish, regionSubject(region, rest))
	}
	state := string(stateStream(region))
	ops := []string{"STREAM.MSG.GET." + state, "DIRECT.GET." + state}
	for _, name := range append(WorkStreams(region), endpointsStream(region)) {
		s := string(name)
		ops = append(ops, "STREAM.INFO."+s, "STREAM.MSG.GET."+s)
		if name != resultsStream(region) {
			ops = append(ops, "CONSUMER.CREATE."+s+".>", "CONSUMER.DELETE."+s+".*", "CONSUMER.MSG.NEXT."+s+".*")
		}
		if strings.HasPrefix(s, queuesPrefix) {
			ops = append(ops, "STREAM.MSG.DELETE."+s, "STREAM.PURGE."+s)
			p.Publish = append(p.Publish, "$JS.ACK."+s+".>", "$JS.ACK.*.*."+s+".>")
		}
	}
	p.Publish = append(p.Publish, apiSubjects(domain, ops...)...)
	p.Subscribe = []string{RegionInbox(region) + ".>", regionSubject(region, "freed"), regionSubject(region, "roster"), regionSubject(region, "calls.*")}
	return p
}
