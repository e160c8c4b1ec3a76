package registry

import (
	"time"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// JobState is how far a job has come.
type JobState string

// The states of a job.
const (
	JobScheduled JobState = "scheduled"
	JobRunning   JobState = "running"
	JobDone      JobState = "done"
	JobCancelled JobState = "cancelled"
)

// jobPrefix starts every job's id.
const jobPrefix = "job_"

// Job is a replay. The router runs it, and stores its progress so that it outlives a restart.
// Setting its State to JobCancelled stops it. It is removed a week after it ends.
type Job struct {
	ID       string `json:"id"`
	Tenant   string `json:"tenant"`
	Endpoint string `json:"endpoint"`

	// Seq, if set, sends that one event again; such a job is removed as soon as it is done.
	// Otherwise the job takes the events accepted from Since up to but not including Until (zero:
	// no bound): with Dead those that are dead letters, else all that the endpoint matches now
	// and does not have queued.
	Seq   uint64    `json:"seq,omitempty"`
	Dead  bool      `json:"dead,omitempty"`
	Since time.Time `json:"since,omitzero"`
	Until time.Time `json:"until,omitzero"`
	// Pending also takes the deliveries that the history calls queued.
	Pending bool `json:"pending,omitempty"`
	// At is when to start. Zero means now.
	At time.Time `json:"at,omitzero"`

	State JobState `json:"state"`
	// Scanned counts up to Total, which is known once the job runs. Replayed counts what was queued.
	Total    uint64 `json:"total"`
	Scanned  uint64 `json:"scanned"`
	Replayed uint64 `json:"replayed"`
	// Round is the round of the deliveries that the job queues. Next and Last are the first and last
	// stream positions that it has yet to scan.
	Round uint64 `json:"round,omitempty"`
	Next  uint64 `json:"next,omitempty"`
	Last  uint64 `json:"last,omitempty"`

	CreatedAt  time.Time `json:"created_at"`
	FinishedAt time.Time `json:"finished_at,omitzero"`
}

// NewJob returns a scheduled job for an endpoint. The caller says what to replay and stores it in Jobs.
func NewJob(ep *model.Endpoint) *Job {
	return &Job{ID: model.NewID(jobPrefix), Tenant: ep.Tenant, Endpoint: ep.ID, State: JobScheduled, CreatedAt: time.Now().UTC()}
}

// Jobs is the collection of jobs, by id.
func Jobs(r *Registry) *Collection[Job] { return NewCollection[Job](r, "job") }
