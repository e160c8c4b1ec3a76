package model

import (
	"testing"
	"time"
)

func TestKSUIDsSortByTime(t *testing.T) {
	now := time.Date(2026, 8, 1, 0, 0, 0, 999_990_000, time.UTC)
	previous := ""
	for range 100 {
		now = now.Add(time.Microsecond)
		id := NewKSUID(EndpointPrefix, now)
		if id <= previous || !IsID(EndpointPrefix, id) {
			t.Fatalf("%q follows %q", id, previous)
		}
		if seq, endpoint, ok := ParseDeliveryID(DeliveryID(7, id)); !ok || seq != 7 || endpoint != id {
			t.Fatalf("the delivery id of %q gives %d, %q, %v", id, seq, endpoint, ok)
		}
		previous = id
	}
}

func TestAKSUIDHoldsNothingThatASubjectObeys(t *testing.T) {
	const id = "ep_1srOrx2ZWZBpBUvZwXKQmoEYga2"
	if !IsID(EndpointPrefix, id) {
		t.Errorf("%q is refused", id)
	}
	for _, special := range []string{".", "*", ">", " ", "_"} {
		if changed := id[:10] + special + id[11:]; IsID(EndpointPrefix, changed) {
			t.Errorf("%q is taken", changed)
		}
	}
}
