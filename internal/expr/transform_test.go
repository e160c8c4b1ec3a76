package expr_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/expr"
)

func apply(source string, e *envelope.Event) (expr.Output, error) {
	transform, err := expr.CompileTransform(source)
	if err != nil {
		return expr.Output{}, err
	}
	return transform.Apply(e, len(e.Bytes()))
}

func TestTransforms(t *testing.T) {
	e := event("order.paid", `,"subject":"o/1","shop":"north","time":"2026-01-31T09:30:00Z","data":{"id":9007199254740993,
		"big":18446744073709551615,"huge":-123456789012345678901234567890,"total":10.5,"name":"a \"b\" <c> & d\n","none":null,
		"m":{"z":1,"a":2,"k":3,"b":4},"items":[{"sku":"a","n":3},{"sku":"b","n":4}]}`)
	for source, want := range map[string]string{
		`{"b": type, "a": [id, attributes["shop"], true, null]}`:  `{"a":["1","north",true,null],"b":"order.paid"}`,
		`[data.id, data.id + 1, data.big, data.huge, data.total]`: `[9007199254740993,9007199254740994,18446744073709551615,-123456789012345678901234567890,10.5]`,
		`[string(data.huge), string(data.id)]`:                    `["-123456789012345678901234567890","9007199254740993"]`,
		`{"text": data.name}`:                                     `{"text":"a \"b\" <c> & d\n"}`,
		`data.m`:                                                  `{"a":2,"b":4,"k":3,"z":1}`,
		`data.m.map(k, k)`:                                        `["a","b","k","z"]`,
		`data.items.filter(i, i.n > 3).map(i, {"s": i.sku})`:      `[{"s":"b"}]`,
		`[timestamp(time), duration("90s"), b"hi", data.?gone]`:   `["2026-01-31T09:30:00Z","90s","aGk=",null]`,
		`{?"gone": data.?gone, "n": data.?gone.orValue(0)}`:       `{"n":0}`,
		`data.total > 10 ? {"ok": true} : null`:                   `{"ok":true}`,

		`"n=" + urlencode(data.name) + "&t=" + urlencode(data.total)`: `text n=a%20%22b%22%20%3Cc%3E%20%26%20d%0A&t=10.5`,
		`"<n>" + html(data.name) + "</n>"`:                            "text <n>a &#34;b&#34; &lt;c&gt; &amp; d\n</n>",
		`"[" + json(data.name) + "]"`:                                 `text ["a \"b\" <c> & d\n"]`,
		`data.items.map(i, i.n).join(", ")`:                           `text 3, 4`,
		`""`:                                                          `text `,

		`null`: "skip", `data.none`: "skip", `data.?gone`: "skip", `data.total > 11 ? "big" : null`: "skip", `data.total > 10 ? null : [1]`: "skip",
	} {
		for range 5 { // the order of a Go map differs each time
			out, err := apply(source, e)
			got := string(out.Body)
			if out.IsText {
				got = "text " + got
			}
			if out.Skip {
				got = "skip"
			}
			if err != nil || got != want {
				t.Fatalf("%s: got %s, %v; want %s", source, got, err, want)
			}
		}
	}
	for source, want := range map[string]string{
		`data.gone`: "no such key: gone", `"n" + data.id`: "string()", `data.huge + 1`: "no such overload", `[1.0 / 0.0]`: "JSON cannot",
		`{1: 2}`: "strings as keys", `[int]`: "JSON cannot", `dat.id`: "undeclared reference", `{"a": }`: "column 7",
	} {
		if _, err := apply(source, e); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", source, err, want)
		}
	}
}

var costlyTransforms = map[string]string{
	"nested loops":      `data.l.map(a, data.l.map(b, a + b))`,
	"joined text":       strings.Repeat("data.text + ", 20) + `data.text`,
	"many references":   `data.l.map(a, data)`,
	"references joined": `data.l.map(a, data.text).join("")`,
	"failures ignored":  `data.l.all(a, json([data, data, data]) == "" || true)`,
	"escapes":           `data.l.map(a, size(urlencode(data)))`,
	"sorted keys":       `data.l.map(a, data.keys.exists(k, true))`,
	"presets":           `data.l.map(a, slack(data.keys))`,
}

func TestCostlyTransformsAreStopped(t *testing.T) {
	e := largeEvent()
	for name, source := range costlyTransforms {
		if _, err := apply(source, e); err == nil || !strings.Contains(err.Error(), "limit") {
			t.Errorf("%s: got %v", name, err)
		}
	}
	for _, source := range []string{`data`, `json(data)`, `data.l.map(n, {"n": n})`, `slack`} {
		if _, err := apply(source, e); err != nil {
			t.Errorf("%s is within the limits: %v", source, err)
		}
	}
}

func BenchmarkCostlyTransforms(b *testing.B) {
	e := largeEvent()
	for name, source := range costlyTransforms {
		transform := must(expr.CompileTransform(source))
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if _, err := transform.Apply(e, len(e.Bytes())); err == nil {
					b.Fatal("it was not stopped")
				}
			}
		})
	}
}

func units(s string) int { return len(utf16.Encode([]rune(s))) }

func TestPresets(t *testing.T) {
	mentions := "<!channel> <@U1> @everyone <at>All</at> [a](https://example.com) ``` &"
	for _, text := range []string{"", " ", mentions, strings.Repeat(mentions, 500), strings.Repeat("😀", 9000), strings.Repeat("\x01", 9000), strings.Repeat("&", 2999)} {
		e := event("order.paid", fmt.Sprintf(`,"data":{"text":%s}`, must(json.Marshal(text))))
		for _, arguments := range []string{"", "(data.text)", "(data.text, data.text)", "(data, data)"} {
			body := func(preset string, into any) string {
				out := must(apply(preset+arguments, e))
				if err := json.Unmarshal(out.Body, into); err != nil {
					t.Fatal(err)
				}
				return string(out.Body)
			}
			fail := func(what, body string) { t.Errorf("%s, with %s of %.20q: %.300s", what, arguments, text, body) }

			var slack struct {
				Text   string
				Blocks []struct {
					Type string
					Text struct{ Type, Text string }
				}
			}
			sent := body("slack", &slack)
			if strings.ContainsAny(sent, "<>") || slack.Text == "" || len(slack.Blocks) == 0 {
				fail("Slack's text", sent)
			}
			for _, b := range slack.Blocks {
				n := units(b.Text.Text)
				whole := strings.Count(b.Text.Text, "&") == strings.Count(b.Text.Text, ";")
				if n == 0 || n > map[string]int{"header": 150, "section": 3000}[b.Type] || b.Text.Type != "plain_text" || !whole {
					fail("Slack's "+b.Type, sent)
				}
			}

			var discord struct {
				Embeds   []struct{ Title, Description string }
				Mentions struct{ Parse []string } `json:"allowed_mentions"`
			}
			sent = body("discord", &discord)
			embed := discord.Embeds[0]
			if discord.Mentions.Parse == nil || len(discord.Mentions.Parse) > 0 || units(embed.Title) > 256 || embed.Description == "" || units(embed.Description) > 4096 {
				fail("Discord's embed", sent)
			}
			inCode := strings.HasPrefix(embed.Description, "```")
			if inCode && strings.Count(embed.Description, "`") != 6 || !inCode && strings.Contains(embed.Description, "[a](") {
				fail("Discord's markup", sent)
			}

			var teams struct {
				Type        string
				Attachments []struct{ ContentType string }
			}
			sent = body("teams", &teams)
			if len(sent) > 28_000 || strings.Contains(sent, "<at>") || teams.Type != "message" || len(teams.Attachments) != 1 {
				fail("Teams' card", sent)
			}
		}
	}
}
