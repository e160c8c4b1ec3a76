package cli

import (
	"maps"
	"slices"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
)

// showExchange prints what an attempt sent and what came back, apart from the status and the body.
func (s *session) showExchange(a wire.Attempt) {
	s.field("sent to", a.URL)
	s.field("transform", a.Transform)
	s.field("batch", only(a.BatchID != "", a.BatchID+", of "+number(a.BatchSize)))
	s.field("request headers", headerLines(a.RequestHeaders))
	s.field("response headers", headerLines(a.ResponseHeaders))
	s.field("redirect to", a.RedirectTo)
	s.field("note", a.Note)
}

// showAttempts prints all of each attempt.
func (s *session) showAttempts(attempts []wire.Attempt) {
	for i, a := range attempts {
		if i > 0 {
			s.line("")
		}
		s.field("attempt", number(a.Number)+" ("+a.ID+")")
		s.field("at", whenExactly(a.At))
		s.field("answer", responseSummary(a)+", after "+number(a.DurationMS)+"ms")
		s.showExchange(a)
		s.field("response", a.ResponseBody)
	}
}

func headerLines(headers map[string]string) string {
	return strings.Join(each(slices.Sorted(maps.Keys(headers)), func(name string) string { return name + ": " + headers[name] }), "\n")
}
