package config

import (
	"path/filepath"
	"reflect"
	"testing"

	"github.com/outrider-webhooks/outrider/egress"
)

func TestPolicyFile(t *testing.T) {
	path := writeFile(t, `version: 1
deny: bad.example
clients:
  eu:
    Allow: &partners ["*.example.com", example.org]
    report-only: yes
    max_tunnels: 5
    token_file: eu.token
  us:
    allow: *partners
    deny: [a.example.com]
  emptied:
    allow:
  default:
`)
	partners := []string{"*.example.com", "example.org"}
	want := PolicyFile{
		Deny: []string{"bad.example"},
		Clients: []egress.Client{
			{Name: "eu", Allow: partners, ReportOnly: true, MaxTunnels: 5},
			{Name: "us", Allow: partners, Deny: []string{"a.example.com"}},
			{Name: "emptied", Allow: []string{}},
			{Name: "default"},
		},
		TokenFiles: map[string]string{"eu": filepath.Join(filepath.Dir(path), "eu.token")},
	}
	if got, err := ReadPolicyFile(path); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func TestBadPolicyFiles(t *testing.T) {
	const client = "version: 1\nclients:\n  eu:\n    "
	for content, want := range map[string]string{
		"":                                    `"version: 1" is missing`,
		"version: 2\nnew: x":                  `version "2" is unknown`,
		"version: 1\nclients:":                "at least one name",
		"version: 1\nclients: [eu]":           "at least one name",
		"version: 1\ndeny: [a]\ndeny: [b]":    "set twice",
		"version: 1\ndeny:\n - *.example.com": "needs quotes",
		client + "alow: [a]":                  `line 4: unknown key "alow"; the nearest known one is "allow"`,
		client + "- a.example":                "expected keys among",
		client + "allow: [[a]]":               "line 4: expected a value",
		client + "report_only: maybe":         "true or false",
		client + "max_tunnels: 0":             "above 0",
		client + "token_file:":                "path of one file",
	} {
		_, err := ReadPolicyFile(writeFile(t, content))
		wantError(t, err, want)
	}
}
