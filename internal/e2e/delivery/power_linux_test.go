package delivery

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// disk is an ext4 file system in a file, whose power can be cut.
type disk struct {
	t          *testing.T
	image, dir string
}

func newDisk(t *testing.T) disk {
	d := disk{t: t, image: filepath.Join(t.TempDir(), "image"), dir: t.TempDir()}
	err := d.run("mkfs.ext4", "-q", d.image, "512M")
	if err == nil {
		err = d.mount()
	}
	if err != nil {
		testenv.Missing(t, fmt.Sprintf("a loop device (%v)", err), "install e2fsprogs, and run the test as root")
	}
	t.Cleanup(func() { check(t, d.run("umount", "--lazy", d.dir)) })
	return d
}

func (disk) run(command string, args ...string) error {
	if out, err := exec.Command(command, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", command, err, out)
	}
	return nil
}

func (d disk) mount() error { return d.run("mount", "-o", "loop", d.image, d.dir) }

// cut drops whatever has not been synced, the journal's included, and fails every later write.
func (d disk) cut() {
	const shutdown, withoutFlush = 0x8004587d, 2 // EXT4_IOC_SHUTDOWN and its flag
	f, err := os.Open(d.dir)
	check(d.t, err)
	defer func() { check(d.t, f.Close()) }()
	var own, parent unix.Stat_t
	check(d.t, unix.Fstat(int(f.Fd()), &own))
	check(d.t, unix.Stat(filepath.Dir(d.dir), &parent))
	if own.Dev == parent.Dev {
		d.t.Fatal("the test's own disk is not mounted")
	}
	check(d.t, unix.IoctlSetPointerInt(int(f.Fd()), shutdown, withoutFlush))
}

// powerUp mounts a copy, since a process that another test started may keep the old one in use.
func (d disk) powerUp() {
	check(d.t, d.run("umount", "--lazy", d.dir))
	check(d.t, d.run("cp", "--sparse=always", d.image, d.image+".copy"))
	check(d.t, os.Rename(d.image+".copy", d.image))
	check(d.t, d.mount())
}

func TestAPowerCutLosesNoAcceptedEvent(t *testing.T) {
	t.Parallel()
	d := newDisk(t)
	s := newScene(t, rig.Serve(t, "--data-dir", filepath.Join(d.dir, "data"), "--log-successes", "0"))
	quick, _ := s.subscribe(nil)
	ordered, _ := s.subscribe(nil, obj{"ordered": true})
	// This one's deliveries are in its queue, and nowhere else, at every cut.
	late, paused := s.subscribe(nil)
	s.pause(paused)

	var (
		accepted sync.Map
		count    atomic.Int64
	)
	for cut := range 3 {
		var publishers sync.WaitGroup
		for p := range 8 {
			publishers.Go(func() {
				for {
					events := []obj{s.hub.Event(obj{"subject": fmt.Sprint(p)})}
					var body any = events[0]
					if p == 0 {
						events = append(events, s.hub.Event(obj{"subject": "batched"}))
						body = events
					}
					if r, err := s.hub.TryPost(s.tenant, body); err != nil || r.Status != 202 {
						return
					}
					for _, e := range events {
						accepted.Store(e.String("id"), true)
						count.Add(1)
					}
				}
			})
		}
		goal, sent := count.Load()+200, quick.Count()+50
		s.until(fmt.Sprint("load before cut ", cut), func() bool { return count.Load() >= goal && quick.Count() >= sent })
		s.hub.Kill()
		d.cut()
		publishers.Wait()
		d.powerUp()
		s.hub.Restart()
		s.hub.WaitReady()
	}

	s.resume(paused)
	for _, sub := range []*rig.Subscriber{quick, ordered, late} {
		s.until("every accepted event to arrive", func() bool {
			arrived := map[string]bool{}
			for _, r := range sub.Requests() {
				arrived[r.EventID()] = true
			}
			for id := range accepted.Range {
				if !arrived[id.(string)] {
					return false
				}
			}
			return true
		})
	}
	// No sequence was given to two events.
	owner := map[string]string{}
	for _, r := range quick.Requests() {
		seq := r.Header.Get("Outrider-Sequence")
		if other, ok := owner[seq]; ok && other != r.EventID() {
			t.Errorf("events %s and %s both have sequence %s", other, r.EventID(), seq)
		}
		owner[seq] = r.EventID()
	}
}

func TestAFailingDiskAcceptsNothingAndEndsTheProcess(t *testing.T) {
	t.Parallel()
	d := newDisk(t)
	s := newScene(t, rig.Serve(t, "--data-dir", filepath.Join(d.dir, "data")))
	s.send()
	d.cut()
	if r, err := s.hub.TryPost(s.tenant, s.hub.Event(nil)); err == nil && r.Status != 503 {
		t.Errorf("an event that cannot be stored was answered %d", r.Status)
	}
	s.hub.WaitFailure()

	// The closing check then requires the event that was accepted before the failure.
	d.powerUp()
	s.hub.Restart()
	s.hub.WaitReady()
}
