package compat

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
)

var update = flag.Bool("update", false, "add what is new to the lists in testdata")

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// surface is a set of promises, each a line of text.
type surface map[string]bool

func (s surface) add(words ...string) {
	s[strings.Join(strings.Fields(strings.Join(words, " ")), " ")] = true
}

// gone returns the lines of a list that s lacks. With grow, it adds to the list those of s.
func (s surface) gone(path string, grow bool) ([]string, error) {
	text, err := os.ReadFile(path)
	if err != nil && (!grow || !errors.Is(err, fs.ErrNotExist)) {
		return nil, err
	}
	var gone []string
	all := maps.Clone(s)
	for line := range strings.Lines(string(text)) {
		if line = strings.TrimSpace(line); !s[line] {
			gone, all[line] = append(gone, line), true
		}
	}
	if !grow {
		return gone, nil
	}
	return gone, os.WriteFile(path, []byte(strings.Join(slices.Sorted(maps.Keys(all)), "\n")+"\n"), 0o600)
}

func TestNothingPromisedIsGone(t *testing.T) {
	t.Parallel()
	for name, read := range map[string]func(*testing.T) surface{
		"api": apiSurface, "flags": flagSurface, "headers": headerSurface, "outbox": outboxSurface,
		"go": func(t *testing.T) surface { return goSurface(t, os.DirFS(rig.Root())) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			gone, err := read(t).gone(filepath.Join("testdata", name+".txt"), *update)
			if check(t, err); len(gone) > 0 {
				t.Errorf("users rely on these, which are gone or changed; put them back:\n%s", strings.Join(gone, "\n"))
			}
		})
	}
}

func TestUpdateOnlyAdds(t *testing.T) {
	path := filepath.Join(t.TempDir(), "list.txt")
	check(t, os.WriteFile(path, []byte("kept\r\nlost\r\n"), 0o600))
	for _, grow := range []bool{false, true, false} {
		if gone, err := (surface{"kept": true, "new": true}).gone(path, grow); err != nil || !slices.Equal(gone, []string{"lost"}) {
			t.Errorf("gone: %q, %v", gone, err)
		}
	}
	if text, _ := os.ReadFile(path); string(text) != "kept\nlost\nnew\n" {
		t.Errorf("the list became %q", text)
	}
}

// apiSurface names a field by its route and its place in the body, since a schema's name promises nothing.
func apiSurface(t *testing.T) surface {
	hub, s := rig.Serve(t), surface{}
	doc := hub.Do(http.StatusOK, http.MethodGet, "/openapi.json", nil)
	var walk func(where, path string, schema rig.Object, open []string)
	walk = func(where, path string, schema rig.Object, open []string) {
		if ref := schema.String("$ref"); ref != "" {
			if !slices.Contains(open, ref) {
				walk(where, path, doc.Object("components").Object("schemas").Object(ref[strings.LastIndexByte(ref, '/')+1:]), append(open, ref))
			}
			return
		}
		if schema == nil {
			return
		}
		kinds, several := schema["type"].([]any)
		if !several {
			kinds = []any{schema.String("type")}
		}
		for _, kind := range kinds {
			if kind != "null" {
				s.add(where, path, fmt.Sprint(kind))
			}
		}
		values, _ := schema["enum"].([]any)
		for _, value := range values {
			s.add(where, path, "=", fmt.Sprint(value))
		}
		for name := range schema.Object("properties") {
			walk(where, path+"."+name, schema.Object("properties").Object(name), open)
		}
		walk(where, path+"[]", schema.Object("items"), open)
		walk(where, path+".*", schema.Object("additionalProperties"), open)
		for _, choice := range slices.Concat(schema.List("oneOf"), schema.List("anyOf"), schema.List("allOf")) {
			walk(where, path, choice, open)
		}
	}
	body := func(where string, content rig.Object) {
		s.add(where)
		for mediaType := range content {
			s.add(where, mediaType)
			walk(where, "", content.Object(mediaType).Object("schema"), nil)
		}
	}
	for path := range doc.Object("paths") {
		for method := range doc.Object("paths").Object(path) {
			op := doc.Object("paths").Object(path).Object(method)
			route := strings.ToUpper(method) + " " + strings.Replace(path, "/v1/tenants/{tenant}", "T", 1)
			for _, p := range op.List("parameters") {
				if p.String("in") != "path" {
					walk(route+" "+p.String("in"), p.String("name"), p.Object("schema"), nil)
				}
			}
			if request := op.Object("requestBody"); request != nil {
				body(route+" takes", request.Object("content"))
			}
			for status := range op.Object("responses") {
				where := route + " gives " + status
				if status[0] != '2' {
					where = "problem"
				}
				body(where, op.Object("responses").Object(status).Object("content"))
			}
		}
	}
	for _, route := range []string{"GET /openapi.json", "GET /metrics", "GET /healthz", "GET /readyz", "POST /websub", "GET /websub/{tenant}/{name}"} {
		method, path, _ := strings.Cut(route, " ")
		r, err := hub.Try(method, strings.NewReplacer("{", "", "}", "").Replace(path), nil, nil)
		if check(t, err); r.Status != http.StatusMethodNotAllowed && !strings.Contains(string(r.Body), "there is no route") {
			s.add(route)
		}
	}
	return s
}

var (
	helpFlag     = regexp.MustCompile(`(?m)^ {2,6}(?:(-\w), )?--(\[no-\])?([\w-]+)`)
	helpVariable = regexp.MustCompile(`\$OUTRIDER_\w+`)
	helpCommand  = regexp.MustCompile(`(?m)^  ([a-z]\S*(?: \S+)*)`)
	helpAliases  = regexp.MustCompile(` \(.*?\)`)
)

// flagSurface reads the help of every command.
func flagSurface(t *testing.T) surface {
	s := surface{}
	var visit func(command string)
	visit = func(command string) {
		help, code := rig.Run(t, append(strings.Fields(command), "--help-all")...)
		if code != 0 {
			t.Fatalf("outrider %s --help: %s", command, help)
		}
		s.add("outrider", command)
		for _, m := range helpFlag.FindAllStringSubmatch(help, -1) {
			s.add("outrider", command, "--"+m[3])
			s.add("outrider", command, m[1])
			if m[2] != "" {
				s.add("outrider", command, "--no-"+m[3])
			}
		}
		for _, variable := range helpVariable.FindAllString(help, -1) {
			s.add(variable)
		}
		_, commands, _ := strings.Cut(help, "\nCommands:\n")
		for _, m := range helpCommand.FindAllStringSubmatch(commands, -1) {
			if below := helpAliases.ReplaceAllString(m[1], ""); !s["outrider "+below] {
				visit(below)
			}
		}
	}
	visit("")
	return s
}

// headerSurface is what a subscriber gets in each format and scheme.
func headerSurface(t *testing.T) surface {
	hub, sub, s := rig.Serve(t), rig.NewSubscriber(t, nil), surface{}
	n := 0
	for _, format := range []string{"structured", "binary"} {
		for _, scheme := range []string{"standard", "ed25519", "stripe", "github"} {
			hub.Endpoint("acme", sub.URL+"/"+format+"/"+scheme, rig.Object{"format": format, "signature": scheme})
			n++
		}
	}
	hub.Send("acme", rig.Object{"subject": "42", "time": "2026-01-31T09:30:00Z", "datacontenttype": "application/json"})
	for _, r := range sub.Wait(n) {
		for name := range r.Header {
			s.add(strings.ReplaceAll(r.URI, "/", " "), strings.ToLower(name))
		}
	}
	return s
}

var (
	createTable = regexp.MustCompile(`(?s)CREATE TABLE[^(]*?(outrider_\w+)\W* \((.*?)\n\)`)
	tableColumn = regexp.MustCompile(`(?m)^\s+([a-z_]+)\s+(\w+)`)
)

func outboxSurface(t *testing.T) surface {
	s, nowhere := surface{}, filepath.Join(t.TempDir(), "none")
	for kind, outbox := range map[string]string{
		"postgres": "postgres:///shop?host=" + url.QueryEscape(nowhere), "mysql": "mysql:///shop?socket=" + url.QueryEscape(nowhere), "sqlite": "sqlite:" + nowhere,
	} {
		out, code := rig.Run(t, "outbox", "init", "--print", "--outbox", outbox)
		if code != 0 {
			t.Fatal(out)
		}
		for _, table := range createTable.FindAllStringSubmatch(out, -1) {
			for _, column := range tableColumn.FindAllStringSubmatch(table[2], -1) {
				s.add(kind, table[1]+"."+column[1], strings.ToLower(column[2]))
			}
		}
	}
	return s
}
