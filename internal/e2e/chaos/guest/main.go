// Command guest does inside a container what the chaos test cannot do from outside.
//
//	guest subscriber   take webhooks on :8080, and list those taken at /arrivals?from=N
//	guest dial ADDR    say whether a TCP connection can be opened
//	guest fill DIR...  use up the space of small file systems
//	guest free DIR...  give it back
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"
	"time"
)

const (
	// answerTime keeps requests in flight for the faults to hit.
	answerTime = 150 * time.Millisecond
	// mostBallast stops a fill that was pointed at a real disk.
	mostBallast = 512 << 20
)

func main() {
	if len(os.Args) < 2 {
		log.Fatal("usage: guest subscriber | dial ADDR | fill DIR... | free DIR...")
	}
	act, ok := map[string]func(string) error{"dial": dial, "fill": fill, "free": free}[os.Args[1]]
	if !ok {
		log.Fatal(subscriber())
	}
	for _, arg := range os.Args[2:] {
		if err := act(arg); err != nil {
			log.Fatal(err)
		}
	}
}

type arrival struct {
	At time.Time
	ID string
}

// event is what the subscriber reads of a webhook. Its data can ask for bad treatment.
type event struct {
	ID   string
	Data struct {
		// DelayMS is added to the time that the response takes.
		DelayMS int64 `json:"delay_ms"`
		// FailMS is how long after its first attempt the event gets a 500, and does not count as arrived.
		FailMS int64 `json:"fail_ms"`
	}
}

func subscriber() error {
	var (
		mu            sync.Mutex
		arrivals      []arrival
		firstAttempts = map[string]time.Time{}
	)
	http.HandleFunc("POST /hook", func(w http.ResponseWriter, r *http.Request) {
		var event event
		if err := json.NewDecoder(r.Body).Decode(&event); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		mu.Lock()
		if firstAttempts[event.ID].IsZero() {
			firstAttempts[event.ID] = time.Now()
		}
		failing := time.Since(firstAttempts[event.ID]).Milliseconds() < event.Data.FailMS
		if !failing {
			arrivals = append(arrivals, arrival{time.Now(), event.ID})
		}
		mu.Unlock()
		if failing {
			http.Error(w, "failing as the event asked", http.StatusInternalServerError)
			return
		}
		time.Sleep(answerTime + time.Duration(event.Data.DelayMS)*time.Millisecond)
	})
	http.HandleFunc("GET /arrivals", func(w http.ResponseWriter, r *http.Request) {
		from, _ := strconv.Atoi(r.FormValue("from")) // none means all
		mu.Lock()
		news := arrivals[min(from, len(arrivals)):]
		mu.Unlock()
		_ = json.NewEncoder(w).Encode(news) // the test asks again
	})
	return http.ListenAndServe(":8080", nil)
}

func dial(addr string) error {
	conn, err := net.DialTimeout("tcp", addr, 2*time.Second)
	if err != nil {
		fmt.Println("failed:", err)
		return nil
	}
	fmt.Println("connected")
	return conn.Close()
}

// fill appends, so that it can be repeated to take what has been freed since.
func fill(dir string) error {
	f, err := os.OpenFile(filepath.Join(dir, "ballast"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	block := make([]byte, 1<<20)
	for range mostBallast / len(block) {
		if _, err := f.Write(block); errors.Is(err, syscall.ENOSPC) {
			return f.Close()
		} else if err != nil {
			return errors.Join(err, f.Close())
		}
	}
	return errors.Join(fmt.Errorf("%s is too large to fill", dir), f.Close(), free(dir))
}

func free(dir string) error { return os.Remove(filepath.Join(dir, "ballast")) }
