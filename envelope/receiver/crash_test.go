package receiver

import (
	"bufio"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-sql-driver/mysql"
	_ "github.com/jackc/pgx/v5/stdlib"

	"github.com/outrider-webhooks/outrider/internal/testenv"
)

const subscriberEnv = "RECEIVER_TEST_SUBSCRIBER"

func TestMain(m *testing.M) {
	if dialect, address, ok := strings.Cut(os.Getenv(subscriberEnv), " "); ok {
		runSubscriber(Dialect(dialect), address)
	}
	os.Exit(m.Run())
}

// runSubscriber is the process that gets killed. It serves the listener that it inherits, and
// prints a line whenever an effect is written but not yet committed.
func runSubscriber(dialect Dialect, address string) {
	go func() {
		_, _ = os.Stdin.Read(make([]byte, 1)) // returns when the test's process is gone
		os.Exit(1)
	}()
	var db *sql.DB
	switch dialect {
	case SQLite:
		db = must(sql.Open("sqlite", address+"&_pragma=busy_timeout(60000)"))
	case Postgres:
		db = must(sql.Open("pgx", address))
	case MySQL:
		u, cfg := must(url.Parse(address)), mysql.NewConfig()
		cfg.Net, cfg.Addr, cfg.DBName, cfg.User = "tcp", u.Host, u.Path[1:], u.User.Username()
		cfg.Passwd, _ = u.User.Password()
		db = sql.OpenDB(must(mysql.NewConnector(cfg)))
	}
	db.SetMaxOpenConns(8)
	store := must(NewSQLStore(context.Background(), db, SQLConfig{Dialect: dialect}))
	r := must(New(store, func(ctx context.Context, d *Delivery) error {
		err := applyEffect(ctx, dialect, d)
		fmt.Println("written")
		time.Sleep(time.Millisecond)
		return err
	}, testConfig()))
	go func() { panic(r.Run(context.Background())) }()
	panic(http.Serve(must(net.FileListener(os.NewFile(3, "listener"))), r))
}

func testKilledAtRandom(t *testing.T, dialect Dialect, address string, db *sql.DB) {
	if runtime.GOOS == "windows" {
		t.Skip("a process cannot inherit a listener on Windows")
	}
	const rounds, perRound, copies = 10, 12, 3
	must(db.Exec(createEffects))
	store := must(NewSQLStore(t.Context(), db, SQLConfig{Dialect: dialect}))

	// The test owns the socket, so the address stays ours between one process and the next.
	listener := must(net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	socket, target := must(listener.File()), must(url.Parse("http://"+listener.Addr().String()))
	t.Cleanup(func() { must(0, errors.Join(socket.Close(), listener.Close())) })
	launch := func() (written *bufio.Scanner, kill func()) {
		ctx, cancel := context.WithTimeout(t.Context(), 2*testenv.Timeout)
		cmd := exec.CommandContext(ctx, must(os.Executable()))
		cmd.Env = append(os.Environ(), subscriberEnv+"="+string(dialect)+" "+address)
		cmd.ExtraFiles, cmd.Stderr = []*os.File{socket}, os.Stderr
		must(cmd.StdinPipe())
		written = bufio.NewScanner(must(cmd.StdoutPipe()))
		must(0, cmd.Start())
		kill = sync.OnceFunc(func() { cancel(); _ = cmd.Wait() })
		t.Cleanup(kill)
		return written, kill
	}

	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	var senders sync.WaitGroup
	var unanswered atomic.Int32
	t.Cleanup(senders.Wait)
	send := func(id string, accepted *atomic.Int32) {
		defer unanswered.Add(-1)
		for ; t.Context().Err() == nil; time.Sleep(5 * time.Millisecond) {
			req := signed(id, event(id, "")).WithContext(t.Context())
			req.URL = target
			resp, err := client.Do(req)
			if err != nil {
				continue
			}
			_ = resp.Body.Close()
			if resp.StatusCode == http.StatusServiceUnavailable {
				continue
			}
			if resp.StatusCode != http.StatusOK && (resp.StatusCode != http.StatusAccepted || accepted.Add(1) > 1) {
				t.Errorf("%s: status %d, new %d times", id, resp.StatusCode, accepted.Load())
			}
			return
		}
	}

	random := rand.New(rand.NewPCG(3, 4))
	for round := range rounds {
		written, kill := launch()
		for i := range perRound {
			id, accepted := fmt.Sprintf("e%d-%d", round, i), new(atomic.Int32)
			for range copies {
				unanswered.Add(1)
				senders.Go(func() { send(id, accepted) })
			}
		}
		for range 1 + random.IntN(perRound) {
			if !written.Scan() {
				t.Fatal("the subscriber ended by itself, or stalled")
			}
		}
		time.Sleep(time.Duration(random.IntN(3000)) * time.Microsecond)
		kill()
	}

	_, kill := launch()
	testenv.Eventually(t, "every copy to be answered", func() bool { return unanswered.Load() == 0 })
	waitUntilHandled(t, store)
	kill()
	wantEachEffectOnce(t, db, rounds*perRound)
	var retried int
	must(0, db.QueryRow("SELECT COUNT(*) FROM outrider_inbox WHERE tries > 1").Scan(&retried))
	t.Logf("%d kills interrupted the handling of %d events", rounds, retried)
}
