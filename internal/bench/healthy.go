package bench

// healthyEndpoint is the one whose latency is measured while its neighbours misbehave. It has a
// sink of its own, so it shares no connections with them.
type healthyEndpoint struct {
	sink      *sink
	eventsURL string
}

const healthyType = "healthy"

func (t *trial) addHealthyEndpoint(p *process, tenant string) (healthyEndpoint, error) {
	s, err := t.startSink(sinkConfig{})
	if err != nil {
		return healthyEndpoint{}, err
	}
	err = p.addEndpoint(endpoint{Tenant: tenant, URL: s.url(0, copyPath(0)), EventTypes: []string{healthyType}})
	return healthyEndpoint{sink: s, eventsURL: p.eventsURL(tenant)}, err
}

// load is a number of events for the endpoint, at quietRate.
func (h healthyEndpoint) load(events int) load {
	return load{tally: h.sink.expect(events, 1), route: to(h.eventsURL, healthyType), rate: quietRate}
}
