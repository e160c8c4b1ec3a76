package bench

import (
	"fmt"
	"syscall"
	"time"
)

// idle measures the start and the upkeep of many endpoints that get no events.
func idle(t *trial) error {
	s, err := t.startSink(sinkConfig{})
	if err != nil {
		return err
	}
	p, err := t.startServe(serveConfig{})
	if err != nil {
		return err
	}
	n := t.scaled(100_000)
	err = p.addEndpoints(n, func(i int) endpoint { return numberedEndpoint(i, s.url(i, copyPath(0))) })
	if err != nil {
		return err
	}
	p.stop(syscall.SIGTERM)
	stopped := time.Now()
	if err := p.start(); err != nil {
		return err
	}
	ready := time.Since(stopped)

	t.step("idling")
	t.pause(5 * time.Second)
	before, err := p.usage()
	if err != nil {
		return err
	}
	began := time.Now()
	t.pause(20 * time.Second)
	after, err := p.usage()
	if err != nil {
		return err
	}
	cores := (after.cpu - before.cpu).Seconds() / time.Since(began).Seconds()
	t.IdleMemory = after.memory
	t.PeakMemory = after.peak
	t.addNote(fmt.Sprintf("%d endpoints: ready in %.1f s, then %.1f%% of a core", n, ready.Seconds(), 100*cores))
	return nil
}
