package bench

// flow is a scenario of one load to endpoints that respond at once.
type flow struct {
	events, endpoints int
	// shrink lets a scale below 1 lower the number of endpoints.
	shrink bool
	// rate and size are those of the load.
	rate, size int
	// fanOut sends each event to every endpoint; otherwise they take turns.
	fanOut         bool
	proxy, cluster bool
	// svix posts messages to the Svix API.
	svix bool
	// batch is the most events in one request to an endpoint. Default: no batches.
	batch int
	sink  sinkConfig
}

func (f flow) run(t *trial) error {
	f.events = t.scaled(f.events)
	if f.shrink {
		f.endpoints = t.shrunk(f.endpoints)
	}
	return f.measure(t)
}

// oneEventEach shows what an endpoint costs when it can share neither a batch nor a connection.
func oneEventEach(t *trial) error {
	n := t.shrunk(100_000)
	return flow{events: n, endpoints: n, sink: sinkConfig{origins: n}}.measure(t)
}

// measure runs a flow whose numbers have been scaled.
func (f flow) measure(t *trial) error {
	p, l, err := f.setUp(t)
	if err != nil {
		return err
	}
	t.Measurement, err = t.measureLoad(p, l)
	return err
}

// setUp starts the sink and serve, creates the endpoints, and returns the load to post.
func (f flow) setUp(t *trial, serveArgs ...string) (*process, load, error) {
	s, err := t.startSink(f.sink)
	if err != nil {
		return nil, load{}, err
	}
	p, err := t.startServe(serveConfig{args: serveArgs, cluster: f.cluster, proxy: f.proxy})
	if err != nil {
		return nil, load{}, err
	}
	copies := 1
	if f.fanOut {
		copies = f.endpoints
	}
	err = p.addEndpoints(f.endpoints, func(i int) endpoint {
		ep := numberedEndpoint(i, s.url(i, copyPath(i%copies)))
		ep.Auth.CA = s.ca
		ep.Batch.MaxEvents = f.batch
		if f.fanOut {
			ep.EventTypes = nil
		}
		return ep
	})
	if err != nil {
		return nil, load{}, err
	}
	// With fewer events than endpoints, the stride spreads them over all of the tenants.
	stride := max(f.endpoints/f.events, 1)
	targets := p.targets(f.endpoints)
	if f.svix {
		for i := range targets {
			targets[i].url = p.url + "/api/v1/app/" + tenantOf(i) + "/msg"
		}
	}
	route := func(i int) target { return targets[i*stride%f.endpoints] }
	return p, load{tally: s.expect(f.events, copies), route: route, rate: f.rate, size: f.size, svix: f.svix}, nil
}
