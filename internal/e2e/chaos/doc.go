// Package chaos breaks the Compose deployment, part by part, under load. It needs Docker on Linux
// and the build tag chaos; run it with `make chaos` or `make chaos-short`.
package chaos
