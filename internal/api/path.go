package api

import (
	"net/http"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/service"
)

// RefuseUncleanPaths responds to a path that has an empty, "." or ".." segment with a problem. It
// belongs in front of the outermost ServeMux, which would redirect to the path without that
// segment: an unset variable in a client would then turn one route into another.
func RefuseUncleanPaths(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if refusal := checkPath(r.URL.EscapedPath()); refusal != nil {
			writeJSON(w, http.StatusNotFound, problemType, problemOf(refusal))
			return
		}
		next.ServeHTTP(w, r)
	})
}

// checkPath returns nil for a clean path.
func checkPath(path string) *service.Error {
	unclean := func(fault, hint string) *service.Error {
		return service.Errorf(service.NotFound, "", "the path %.200q %s", path, fault).WithHint("%s", hint)
	}
	switch {
	case strings.HasPrefix(path, "//"):
		return unclean("starts with two slashes", "leave the final slash out of the base URL")
	case strings.HasPrefix(path, "/v1/tenants//"):
		return unclean("names no tenant", "put one between the two slashes, as in /v1/tenants/acme/events")
	case strings.Contains(path, "//"):
		return unclean("has an empty segment", "put the missing name or id between the two slashes, or leave one out")
	case strings.Contains(path+"/", "/./"), strings.Contains(path+"/", "/../"):
		return unclean("has a segment of dots", "leave it out, or write each dot of such a name as %2E")
	}
	return nil
}
