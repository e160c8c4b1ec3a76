package bench

import (
	"encoding/json"
	"strconv"
	"strings"
)

// cluster is three NATS servers, each a process of its own so that its memory can be read.
type cluster struct {
	servers []*process
	// urls is the value for --nats-url.
	urls string
}

func (t *trial) startCluster() (cluster, error) {
	var routes []string
	for range 3 {
		addr, err := freeAddr()
		if err != nil {
			return cluster{}, err
		}
		routes = append(routes, addr)
	}
	var servers []*process
	var urls []string
	for i, route := range routes {
		addr, err := freeAddr()
		if err != nil {
			return cluster{}, err
		}
		p, err := t.startNATS(natsConfig{Name: "bench-" + strconv.Itoa(i), ClientAddr: addr, RouteAddr: route, Routes: routes})
		if err != nil {
			return cluster{}, err
		}
		servers = append(servers, p)
		urls = append(urls, "nats://"+addr)
	}
	return cluster{servers: servers, urls: strings.Join(urls, ",")}, nil
}

// startNATS runs the binary again as one NATS server.
func (t *trial) startNATS(cfg natsConfig) (*process, error) {
	p, err := t.newProcess()
	if err != nil {
		return nil, err
	}
	cfg.MetricsAddr = p.addr()
	cfg.Dir = p.dataDir()
	cfg.Fsync = t.Fsync
	settings, err := json.Marshal(cfg)
	if err != nil {
		return nil, err
	}
	p.args = []string{"bench"}
	p.env = []string{NATSServerEnv + "=" + string(settings)}
	return p, p.start()
}
