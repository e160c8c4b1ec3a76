package egress

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"runtime"
	"testing"
)

const proxyProcessVariable = "EGRESS_TEST_PROXY_PROCESS"

// runProxyProcess prints its address and serves until its standard input closes.
func runProxyProcess() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		cancel()
	}()
	listener := listen()
	fmt.Println(listener.Addr())
	proxy := must(NewProxy(newPolicy(PolicyConfig{Allow: prefixes("127.0.0.0/8")}), ProxyConfig{Log: slog.New(slog.DiscardHandler)}))
	if err := proxy.Run(ctx, listener); err != nil {
		panic(err)
	}
}

func startProxyProcess(b *testing.B) (url string) {
	cmd := exec.Command(must(os.Executable()))
	cmd.Env = append(os.Environ(), proxyProcessVariable+"=1")
	stdin, stdout := must(cmd.StdinPipe()), must(cmd.StdoutPipe())
	if err := cmd.Start(); err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() {
		stdin.Close()
		if err := cmd.Wait(); err != nil {
			b.Error(err)
		}
	})
	must(fmt.Fscanln(stdout, &url))
	return "http://" + url
}

// BenchmarkPost does nothing but POST over TLS, directly and through a proxy in another process.
// With no broker or signing beside it, this is the largest share that the proxy can have.
func BenchmarkPost(b *testing.B) {
	subscriber := httptest.NewUnstartedServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) }))
	subscriber.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError) // spare dials are cut at the end of each run
	subscriber.StartTLS()
	defer subscriber.Close()
	roots := subscriber.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs
	routes := map[string][]string{"direct": nil, "proxied": {startProxyProcess(b)}}
	for _, size := range []int{1 << 10, 1 << 20} {
		for _, route := range []string{"direct", "proxied"} {
			b.Run(fmt.Sprintf("%dKiB/%s", size>>10, route), func(b *testing.B) {
				const inFlight = 32
				dialer := must(NewDialer(newPolicy(PolicyConfig{Allow: prefixes("127.0.0.0/8")}), DialerConfig{Proxies: routes[route]}))
				transport := &http.Transport{DialContext: dialer.DialContext, MaxIdleConnsPerHost: inFlight, TLSClientConfig: &tls.Config{RootCAs: roots}}
				defer transport.CloseIdleConnections()
				body := make([]byte, size)
				b.SetParallelism(max(1, inFlight/runtime.GOMAXPROCS(0)))
				b.RunParallel(func(pb *testing.PB) {
					for pb.Next() {
						res, err := transport.RoundTrip(must(http.NewRequest(http.MethodPost, subscriber.URL, bytes.NewReader(body))))
						if err != nil {
							b.Error(err)
							return
						}
						res.Body.Close()
					}
				})
				b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "posts/s")
			})
		}
	}
}
