package ops

import (
	"net/http"
	"net/http/pprof"
)

// Profiles returns Go's profiling routes. They have no authentication, so they get a listener of their own.
func Profiles() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	return mux
}
