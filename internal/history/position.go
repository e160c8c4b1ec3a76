package history

// EventsBelow returns the cursor that lists the events whose sequence is lower than seq.
func EventsBelow(seq uint64) string { return cursor{eventCursor, seq, ""}.String() }

// DeliveriesBelow returns the cursor that lists an endpoint's deliveries of the events whose sequence
// is lower than seq.
func DeliveriesBelow(seq uint64, endpoint string) string {
	return cursor{deliveryCursor, seq, endpoint}.String()
}
