package stream

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
)

// Unreadable reads a whole stream from its leader, and returns how many of the messages that it
// counts cannot be read. The server says "not found" of a message whose checksum is wrong. On a
// stream that is being written to, the result is a lower bound.
func (s Stream) Unreadable(ctx context.Context, visit func(Message)) (uint64, error) {
	before, err := s.Span(ctx)
	if err != nil {
		return 0, err
	}
	var read uint64
	for next := before.First; before.Messages > 0 && next <= before.Last; {
		m, err := s.Next(ctx, ">", next)
		if errors.Is(err, ErrNotFound) || m.Seq > before.Last {
			break
		}
		if err != nil {
			return 0, err
		}
		visit(m)
		read++
		next = m.Seq + 1
	}
	after, err := s.Span(ctx)
	kept := after.Messages - min(after.Last-before.Last, after.Messages)
	return kept - min(read, kept), err
}

// Rewrite empties a table, and stores again the readable values that keep allows. The server fails
// for good when it has to replace a damaged value, and cuts a file off there when it next reads it
// whole. Meanwhile the values are in a temporary file, which an error names. Nothing else may be writing.
func (s Stream) Rewrite(ctx context.Context, keep func(Message) bool) error {
	var values []Outgoing
	_, err := s.Unreadable(ctx, func(m Message) {
		if len(m.Data) > 0 && keep(m) {
			values = append(values, Outgoing{Subject: m.Subject, Body: m.Data})
		}
	})
	if err != nil {
		return err
	}
	saved, err := os.CreateTemp("", string(s.name)+"-*.json")
	if err != nil {
		return err
	}
	if err := errors.Join(json.NewEncoder(saved).Encode(values), saved.Sync(), saved.Close()); err != nil {
		return err
	}
	ctx = context.WithoutCancel(ctx)
	if err = s.Purge(ctx, "", 0); err == nil {
		err = s.Append(ctx, values...)
	}
	if err != nil {
		return fmt.Errorf("rewrite %s, whose values are saved in %s: %w", s.name, saved.Name(), err)
	}
	return os.Remove(saved.Name())
}
