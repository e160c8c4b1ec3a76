package bench

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/outrider-webhooks/outrider/internal/retry"
)

// process is a run of the outrider binary.
type process struct {
	t    *trial
	url  string
	args []string
	log  string
	cmd  *exec.Cmd
	done chan struct{}
}

func freeAddr() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return l.Addr().String(), l.Close()
}

func (t *trial) tempDir() (string, error) {
	dir, err := os.MkdirTemp(t.cfg.Dir, "outrider-bench-")
	if err == nil {
		t.onClose(func() error { return os.RemoveAll(dir) })
	}
	return dir, err
}

// start runs a command whose health routes are at the address that it gets with listenFlag.
func (t *trial) start(dir, listenFlag string, args ...string) (*process, error) {
	addr, err := freeAddr()
	if err != nil {
		return nil, err
	}
	p := &process{t: t, url: "http://" + addr, args: append(args, listenFlag, addr), log: filepath.Join(dir, args[0]+".log")}
	t.onClose(func() error { p.end(os.Kill); return nil })
	return p, p.run()
}

// serve runs with signing, history and metrics on, as they always are. It logs only failures.
func (t *trial) serve(args ...string) (*process, error) {
	dir, err := t.tempDir()
	if err != nil {
		return nil, err
	}
	return t.start(dir, "--listen", slices.Concat([]string{"serve", "--data-dir", filepath.Join(dir, "data"), "--fsync", t.Fsync,
		"--allow-cidr", "127.0.0.0/8", "--allow-http", "--log-successes", "0"}, args, t.cfg.ServeArgs)...)
}

// run starts the process and waits until it is ready.
func (p *process) run() error {
	log, err := os.OpenFile(p.log, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }() // the process has its own handle
	cmd, done := exec.Command(p.t.cfg.Binary, p.args...), make(chan struct{})
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "OUTRIDER_") })
	cmd.Env, cmd.Stderr = append(cmd.Env, "OUTRIDER_ADMIN_TOKEN="+token), log
	if err := cmd.Start(); err != nil {
		return err
	}
	p.cmd, p.done = cmd, done
	go func() {
		_ = cmd.Wait() // the log says why it ended
		close(done)
	}()
	ctx, cancel := context.WithTimeout(p.t.ctx, stallTime)
	defer cancel()
	for {
		if _, err = p.get(ctx, "/readyz"); err == nil {
			return nil
		}
		select {
		case <-time.After(10 * time.Millisecond):
			continue
		case <-done:
		case <-ctx.Done():
		}
		text, _ := os.ReadFile(p.log) // without it, the error still stands
		return fmt.Errorf("outrider %s did not become ready: %w\n%s", p.args[0], err, text[max(len(text)-2000, 0):])
	}
}

func (p *process) end(sig os.Signal) {
	if p.cmd == nil {
		return
	}
	if p.cmd.Process.Signal(sig) != nil { // it has ended, or the system has no such signal
		_ = p.cmd.Process.Kill()
	}
	<-p.done
}

// restart ends the process and returns how long the next took to be ready.
func (p *process) restart(kill bool) (time.Duration, error) {
	if kill {
		p.end(os.Kill)
	} else {
		p.end(syscall.SIGTERM)
	}
	began := time.Now()
	err := p.run()
	return time.Since(began), err
}

func (p *process) get(ctx context.Context, path string) (string, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, p.url+path, nil)
	if err != nil {
		return "", err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = errors.New(string(body))
	}
	return string(body), err
}

// usage is what a process has consumed. Memory is resident, in MiB, mapped files included.
type usage struct {
	cpu          time.Duration
	memory, peak float64
	routed       int
}

// figure reads the number on the line of text that starts with name.
func figure(text, name string) float64 {
	_, rest, _ := strings.Cut(text, "\n"+name)
	var v float64
	_, _ = fmt.Sscan(rest, &v) // an absent figure is 0
	return v
}

func (p *process) usage() (usage, error) {
	metrics, err := p.get(p.t.ctx, "/metrics")
	u := usage{
		cpu:    time.Duration(figure(metrics, "process_cpu_seconds_total ") * float64(time.Second)),
		memory: figure(metrics, "process_resident_memory_bytes ") / (1 << 20),
		routed: int(figure(metrics, "outrider_events_routed_total ")),
	}
	// Only Linux keeps the peak. Elsewhere the figure at the end of the load stands for it.
	status, _ := os.ReadFile("/proc/" + strconv.Itoa(p.cmd.Process.Pid) + "/status")
	u.peak = max(figure(string(status), "VmHWM:")/1024, u.memory)
	return u, err
}

// endpoint is the body of a request that creates one.
type endpoint struct {
	URL        string   `json:"url"`
	EventTypes []string `json:"event_types,omitempty"`
	Auth       struct {
		CA string `json:"ca,omitempty"`
	} `json:"auth,omitzero"`
	Breaker *breaker `json:"breaker,omitempty"`
}

type breaker struct {
	Failures int `json:"failures"`
}

func (p *process) tenantURL(tenant, rest string) string {
	return p.url + "/v1/tenants/" + tenant + rest
}

// addEndpoints creates n endpoints. describe gives each one's tenant and settings.
func (p *process) addEndpoints(n int, describe func(i int) (string, endpoint)) error {
	return each(p.t.ctx, 16, n, func(ctx context.Context, c client, i int, _ *[]byte) error {
		if i%500 == 0 {
			p.t.step("%d of %d endpoints made", i, n)
		}
		tenant, ep := describe(i)
		body, err := json.Marshal(ep)
		if err == nil {
			_, err = c.post(ctx, p.tenantURL(tenant, "/endpoints"), "application/json", body)
		}
		return err
	})
}

// settle lets the work of setting up finish, and returns the usage after it.
func (p *process) settle(d time.Duration) (usage, error) {
	retry.Sleep(p.t.ctx, time.Duration(float64(d)*min(p.t.cfg.Scale, 1)))
	return p.usage()
}
