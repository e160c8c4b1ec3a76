package stream

import (
	"context"
	"errors"
)

// Erase is Remove, but has the server overwrite the message in its files.
func (s Stream) Erase(ctx context.Context, seq uint64) error {
	_, err := s.ask(ctx, "STREAM.MSG.DELETE", apiRequest{Seq: seq})
	if err != nil {
		if _, getErr := s.Get(ctx, seq); errors.Is(getErr, ErrNotFound) {
			return nil
		}
	}
	return err
}
