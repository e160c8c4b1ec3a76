package bench

import "slices"

// serveConfig says how a serve process differs from the default one.
type serveConfig struct {
	args []string
	env  []string
	// cluster replaces the embedded NATS server with three separate ones.
	cluster bool
	// proxy sends every request through a separate egress proxy.
	proxy bool
}

// startServe runs serve with signing, history and metrics on, as they always are. It logs only failures.
func (t *trial) startServe(cfg serveConfig) (*process, error) {
	args := slices.Clone(cfg.args)
	var servers []*process
	if cfg.cluster {
		c, err := t.startCluster()
		if err != nil {
			return nil, err
		}
		servers = c.servers
		args = append(args, "--nats-url", c.urls, "--replicas", "3")
	}
	if cfg.proxy {
		url, err := t.startEgress()
		if err != nil {
			return nil, err
		}
		args = append(args, "--egress-url", url)
	}
	p, err := t.newProcess()
	if err != nil {
		return nil, err
	}
	common := []string{"serve", "--listen", p.addr(), "--data-dir", p.dataDir(), "--fsync", t.Fsync}
	p.args = slices.Concat(common, deliveryArgs, args, t.cfg.ServeArgs)
	p.env = append([]string{"OUTRIDER_ADMIN_TOKEN=" + token}, cfg.env...)
	p.companions = servers
	return p, p.start()
}

// deliveryArgs are given to every process that sends deliveries.
var deliveryArgs = []string{"--allow-cidr", loopbackRange, "--allow-http", "--log-successes", "0"}

// startEgress runs an egress proxy and returns its URL.
func (t *trial) startEgress() (string, error) {
	addr, err := freeAddr()
	if err != nil {
		return "", err
	}
	p, err := t.newProcess()
	if err != nil {
		return "", err
	}
	p.args = []string{"egress", "--listen", addr, "--metrics-listen", p.addr(), "--allow-cidr", loopbackRange}
	return "http://" + addr, p.start()
}
