package compat

import (
	"debug/buildinfo"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

const module = "github.com/outrider-webhooks/outrider"

func TestAnotherModuleUsesTheKitsWithoutNATS(t *testing.T) {
	t.Parallel()
	rig.Binary(t) // which fetches every module that the kits need
	dir := t.TempDir()
	mod, err := os.ReadFile(filepath.Join(rig.Root(), "go.mod"))
	check(t, err)
	sums, err := os.ReadFile(filepath.Join(rig.Root(), "go.sum"))
	check(t, err)
	for name, text := range map[string]string{
		// With the same requirements, nothing is left to resolve over the network.
		"go.mod": strings.Replace(string(mod), module, "shop.example", 1) + fmt.Sprintf("\nrequire %s v0.0.0\nreplace %[1]s => %q\n", module, rig.Root()),
		"go.sum": string(sums),
		"main.go": `package main
			import ("fmt"; "` + module + `/envelope/receiver"; "` + module + `/relay/outbox")
			func main() {
				_, err := receiver.Middleware(receiver.Config{Unverified: true})
				fmt.Print(outbox.Event{Type: "order.paid"}.Type, " ", err)
			}`,
	} {
		check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	program := filepath.Join(dir, "shop.exe")
	build := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-w", "-o", program, ".")
	build.Dir, build.Env = dir, append(os.Environ(), "GOPROXY=off", "GOWORK=off")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	if out, err := exec.Command(program).CombinedOutput(); err != nil || string(out) != "order.paid <nil>" {
		t.Errorf("the program said %q, %v", out, err)
	}
	for path, want := range map[string]bool{program: false, rig.Binary(t): true} {
		info, err := buildinfo.ReadFile(path)
		if check(t, err); strings.Contains(info.String(), "github.com/nats-io/") != want {
			t.Errorf("want NATS linked to be %t in:\n%s", want, info)
		}
	}
}
