package demo

import "context"

// tally compares what the subscribers received with what the shop's database holds.
type tally struct {
	committed, rolledBack int
	// wanted is one delivery of each committed order to each subscriber, and delivered is how many
	// of those were taken with a valid signature and the committed bytes.
	wanted, delivered int
	// These count requests.
	failed, repeated, uncommitted, unverified, altered int
}

func (t tally) right() bool {
	return t.committed > 0 && t.delivered == t.wanted && t.uncommitted+t.unverified+t.altered == 0
}

func (s *stage) tally(ctx context.Context) (tally, error) {
	committed, err := s.shop.committed(ctx)
	var visits [][]visit
	for _, sub := range s.subscribers {
		visits = append(visits, sub.allVisits())
	}
	return count(orderCount, committed, visits), err
}

// count takes the data of each committed order, and the visits to each subscriber.
func count(placed int, committed map[int]string, subscribers [][]visit) tally {
	t := tally{committed: len(committed), rolledBack: placed - len(committed), wanted: len(committed) * len(subscribers)}
	for _, visits := range subscribers {
		taken := map[int]bool{}
		for _, v := range visits {
			switch data, ok := committed[v.order]; {
			case !v.verified:
				t.unverified++
			case !ok:
				t.uncommitted++
			case v.data != data:
				t.altered++
			case !v.taken():
				t.failed++
			case taken[v.order]:
				// At-least-once delivery allows a repeat, so it is counted and is no error.
				t.repeated++
			default:
				taken[v.order] = true
				t.delivered++
			}
		}
	}
	return t
}
