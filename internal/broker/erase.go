package broker

import "context"

// Erase overwrites and removes one event, which must have been routed. It is no error if the event
// is gone already.
func (e *Events) Erase(ctx context.Context, seq uint64) error { return e.stream.Erase(ctx, seq) }
