package main

import (
	"fmt"
	"io"
	"runtime"
	"runtime/debug"
)

// version is set in releases, with -ldflags "-X main.version=v1.2.3".
var version string

// buildVersion is the release, or else what the Go tool knows of the module and its commit.
func buildVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

type versionCmd struct{}

func (versionCmd) Run(stdout io.Writer) error {
	_, err := fmt.Fprintf(stdout, "outrider %s (%s, %s/%s)\n", buildVersion(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	return err
}
