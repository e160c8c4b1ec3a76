package portal

import (
	"encoding/json"
	"html"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// runtimes run a snippet's verify on a request, and then on that request with a byte added. They
// take the key, the headers as JSON and the body from the environment.
var runtimes = map[string]struct {
	command           []string
	install           string
	extension, before string
	after             string
}{
	"node": {[]string{"node"}, "nodejs", ".js", "", `
const e = process.env;
for (const tail of ["", " "]) console.log(verify(e.KEY, JSON.parse(e.HEADERS), Buffer.from(e.BODY + tail)));`},
	"python": {[]string{"python3"}, "python3", ".py", "", `
import json, os
e = os.environ
for tail in (b"", b" "): print(verify(e["KEY"], json.loads(e["HEADERS"]), os.environb[b"BODY"] + tail))`},
	"ruby": {[]string{"ruby"}, "ruby", ".rb", "", `
require "json"
["", " "].each { |tail| puts verify(ENV["KEY"], JSON.parse(ENV["HEADERS"]), ENV["BODY"] + tail) }`},
	"php": {[]string{"php"}, "php-cli", ".php", "", `
foreach (["", " "] as $tail) echo json_encode(verify(getenv("KEY"), json_decode(getenv("HEADERS"), true), getenv("BODY") . $tail)), "\n";`},
	"go": {[]string{"go", "run"}, "golang", ".go", "package main\nimport (\"encoding/json\"; \"os\")\n", `
func main() {
	given, h := map[string]string{}, http.Header{}
	json.Unmarshal([]byte(os.Getenv("HEADERS")), &given)
	for name, value := range given { h.Set(name, value) }
	for _, tail := range []string{"", " "} { println(verify(os.Getenv("KEY"), h, []byte(os.Getenv("BODY")+tail))) }
}`},
}

var (
	shownSnippet = regexp.MustCompile(`(?s)id="code-(\w+)" tabindex="0">(.*?)</pre>`)
	shownKey     = regexp.MustCompile(`<code id="(?:secret|public)">(.*?)</code>`)
)

func TestTheCodeBesideANewSecretVerifiesItsRequests(t *testing.T) {
	t.Parallel()
	hub := rig.Serve(t)
	manual, err := os.ReadFile(filepath.Join(rig.Root(), "docs", "subscribers.md"))
	if err != nil {
		t.Fatal(err)
	}
	for scheme, languages := range map[string]int{"standard": 5, "stripe": 5, "github": 5, "ed25519": 2} {
		sub := rig.NewSubscriber(t, nil)
		c := newClient(t)
		c.get(200, link(hub, scheme, rig.Object{}))
		c.post(200, hub.URL+"/portal/t/"+scheme+"/endpoints/new", "format=structured&signature="+scheme+"&url="+sub.URL)
		keys, snippets := shownKey.FindAllStringSubmatch(c.body, -1), shownSnippet.FindAllStringSubmatch(c.body, -1)
		if len(snippets) != languages {
			t.Fatalf("%s: %d languages, want %d", scheme, len(snippets), languages)
		}
		hub.Send(scheme, rig.Object{"data": rig.Object{"name": "Zoë"}})
		got := sub.Wait(1)[0]
		headers := map[string]string{}
		for name := range got.Header {
			headers[strings.ToLower(name)] = got.Header.Get(name)
		}
		encoded, _ := json.Marshal(headers)
		env := []string{"KEY=" + html.UnescapeString(keys[len(keys)-1][1]), "HEADERS=" + string(encoded), "BODY=" + string(got.Body)}
		for _, snippet := range snippets {
			inManual := scheme == "standard" && (snippet[1] == "ruby" || snippet[1] == "php")
			if inManual && !strings.Contains(string(manual), strings.TrimSpace(html.UnescapeString(snippet[2]))) {
				t.Errorf("the manual's %s differs from the portal's", snippet[1])
			}
			if out := runSnippet(t, snippet[1], html.UnescapeString(snippet[2]), env); strings.ToLower(out) != "true\nfalse\n" {
				t.Errorf("%s in %s, for a real and a changed request:\n%s", scheme, snippet[1], out)
			}
		}
	}
}

func runSnippet(t *testing.T, language, code string, env []string) string {
	t.Helper()
	runtime := runtimes[language]
	if _, err := exec.LookPath(runtime.command[0]); err != nil {
		testenv.Missing(t, runtime.command[0], "apt-get install "+runtime.install)
	}
	file := filepath.Join(t.TempDir(), "verify"+runtime.extension)
	if err := os.WriteFile(file, []byte(runtime.before+code+runtime.after), 0o600); err != nil {
		t.Fatal(err)
	}
	cmd := exec.CommandContext(t.Context(), runtime.command[0], append(runtime.command[1:], file)...)
	cmd.Env = append(cmd.Environ(), env...)
	out, _ := cmd.CombinedOutput() // a failure shows in the output
	return string(out)
}
