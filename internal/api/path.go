package api

import (
	"net/http"
	"strings"
)

// RefuseUncleanPaths answers a path that has an empty, "." or ".." segment with a problem. It
// belongs in front of the outermost ServeMux, which would redirect to the path without that
// segment: an unset variable in a client would then turn one route into another.
func RefuseUncleanPaths(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		path := r.URL.EscapedPath()
		fault := pathFault(path)
		if fault == "" {
			next.ServeHTTP(w, r)
			return
		}
		writeJSON(w, http.StatusNotFound, problemType, refuse(http.StatusNotFound, "", "the path %.200q %s", path, fault))
	})
}

// pathFault gives the cause and the cure, or "" for a clean path.
func pathFault(path string) string {
	switch {
	case strings.HasPrefix(path, "//"):
		return "starts with two slashes; leave the final slash out of the base URL"
	case strings.HasPrefix(path, "/v1/tenants//"):
		return "names no tenant; put one between the two slashes, as in /v1/tenants/acme/events"
	case strings.Contains(path, "//"):
		return "has an empty segment; put the missing name or id between the two slashes, or leave one out"
	case strings.Contains(path+"/", "/./"), strings.Contains(path+"/", "/../"):
		return "has a segment of dots; leave it out, or write each dot of such a name as %2E"
	}
	return ""
}
