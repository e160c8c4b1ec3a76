package expr_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/internal/expr"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// event continues the JSON object with members.
func event(eventType, members string) *envelope.Event {
	return must(envelope.Limits{}.Parse(fmt.Appendf(nil, `{"specversion":"1.0","id":"1","source":"/s","type":%q%s}`, eventType, members)))
}

func repeated(item string, n int) string { return strings.TrimSuffix(strings.Repeat(item+",", n), ",") }

// largeEvent is close to the default limit.
func largeEvent() *envelope.Event {
	var keys []string
	for i := range 10_000 {
		keys = append(keys, fmt.Sprintf(`"k%d":%d`, i, i))
	}
	return event("order.paid", fmt.Sprintf(
		`,"shop":"north","time":"2026-01-31T09:30:00Z","data":{"id":9007199254740993,"total":10.5,"name":"eu-west","l":[%s],"many":[%s,2],"keys":{%s},"text":"%surgent",`+
			`"items":[{"sku":"a","price":2,"n":3,"tags":["x"]},{"sku":"b","price":50,"n":4,"tags":[]}]}`,
		repeated("1", 1000), repeated("1", 50_000), strings.Join(keys, ","), strings.Repeat("a", 700_000)))
}

func TestFilters(t *testing.T) {
	in := expr.NewInput(largeEvent())
	for source, want := range map[string]bool{
		`type == "order.paid" && data.total > 10`: true, `data.id == 9007199254740993`: true, `data.id == 9007199254740992`: false,
		`attributes["shop"] == "north"`: true, `subject == ""`: true, `data.total`: false,
		`type in ["order.paid", "order.sent"]`: true, `"k7" in data.keys`: true, `"name" in data`: true, `"shop" in attributes`: true,
		`data.items[0].sku == data.items[1].sku`: false, `data.items[0].tags == ["x"]`: true, `data.items[1] != data.items[0]`: true,
		`data.name.matches("^eu-[a-z]+$")`: true, `matches(data.name, "^us-")`: false, `has(data.missing)`: false,
		`timestamp(time).getHours("+01:00") == 10`: true, `source + "/" + id == "/s/1"`: true,

		`data.items.exists(i, i.price * i.n > 100)`:                         true,
		`data.items.exists(i, i.tags.exists(t, t + "y" == "xy"))`:           true,
		`"b" in data.items.map(i, i.sku)`:                                   true,
		`data.items.filter(i, i.sku in ["a", type]).all(i, i.n == 3)`:       true,
		`data.items.map(i, i.price * i.n).exists(p, p == 200)`:              true,
		`data.items.map(i, [i.sku, i.n]) == [["a", 3], ["b", 4]]`:           true,
		`data.?missing.orValue([]).exists(x, true)`:                         false,
		`data.?name.optMap(n, n.startsWith("eu")).orValue(false)`:           true,
		`[subject, data.name].exists(s, s.endsWith("west"))`:                true,
		`[["a", 3], ["c", 1]].exists(p, p[0] == data.items[0].sku)`:         true,
		`(data.items[0].tags + data.items[1].tags).exists(t, t == "x")`:     true,
		`(has(data.more) ? data.more : [data.name]).all(n, size(n) == 7)`:   true,
		strings.Repeat(`type == "other" || `, 100) + `type == "order.paid"`: true,

		// One pass over a large part is within the limit.
		`data.text.contains("urgent")`: true, `data.text.endsWith("urgent")`: true, `size(data.text) > 1000`: true,
		`2 in data.many`: true, `size(data.many) == 50001`: true, `data.many.exists(n, n == 1)`: true,
		`data.keys.exists(k, true)`: true, `data.l.all(n, n == 1)`: true,
	} {
		filter, err := expr.CompileFilter(source)
		if err != nil {
			t.Errorf("%s: %v", source, err)
		} else if got, err := filter.Match(in); got != want || err != nil {
			t.Errorf("%s: got %t, %v", source, got, err)
		}
	}
	if got, err := must(expr.CompileFilter(`data.missing > 1`)).Match(in); got || err == nil {
		t.Errorf("a missing field: got %t, %v", got, err)
	}
}

// costlyFilters would all be true.
var costlyFilters = map[string]string{
	"empty turns":        `data.many.filter(a, false) == []`,
	"nested loops":       `data.l.all(a, data.l.all(b, a == b))`,
	"joined text":        `size(` + strings.Repeat("data.text + ", 20) + `data.text) > 0`,
	"searches":           `data.items.all(a, data.items.all(b, 2 in data.many))`,
	"one deep equality":  `[` + repeated("data", 10) + `] == [` + repeated("data", 10) + `]`,
	"one deep search":    `[data.many, data.many] in [[data.many, data.many]]`,
	"optional equality":  `optional.of(data) == optional.of(data)`,
	"one long match":     `!data.text.matches("[a-z]{20}!")`,
	"counted characters": `data.l.all(a, size(data.text) > 0)`,
	"listed keys":        `data.items.all(a, data.items.all(b, data.items.all(c, data.keys.exists(k, true))))`,
	"time zones":         `data.l.all(a, timestamp(time).getHours("UTC") == 9)`,
	"attributes":         `data.many.all(a, attributes.shop == "north")`,
}

func TestCostlyFiltersAreStopped(t *testing.T) {
	in := expr.NewInput(largeEvent())
	for name, source := range costlyFilters {
		if got, err := must(expr.CompileFilter(source)).Match(in); got || err == nil || !strings.Contains(err.Error(), "cost limit") {
			t.Errorf("%s: got %t, %v", name, got, err)
		}
	}
}

func BenchmarkCostlyFilters(b *testing.B) {
	in := expr.NewInput(largeEvent())
	must(must(expr.CompileFilter(`data.total > 0`)).Match(in)) // decodes the data, once for all filters
	for name, source := range costlyFilters {
		filter := must(expr.CompileFilter(source))
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if _, err := filter.Match(in); err == nil {
					b.Fatal("it was not stopped")
				}
			}
		})
	}
}

func TestFiltersThatAreRefused(t *testing.T) {
	const doubling = "loops over values"
	for source, want := range map[string]string{
		`total > 1`: "undeclared reference to 'total', at column 1", `data.a == total`: "'total', at column 11",
		`type +`: "column", `1 + 1`: "not true or false", strings.Repeat("true && ", 300) + "true": "size exceeds",
		strings.Repeat("[", 40) + strings.Repeat("]", 40) + " == []": "32 levels", "id" + strings.Repeat(" + id", 40) + ` == ""`: "32 levels",
		`type.matches("(")`: "missing closing )", `type.matches(data.pattern)`: "in quotes",
		`type.matches("a{600}") || matches(id, "b{600}")`: "1000 steps",
		`google.protobuf.ListValue{values: [1]} == [1]`:   "makes a message",

		`[data.s].map(a, a + a).all(a, true)`:                     doubling,
		`[data.s].map(a, [a, a]).map(a, a) == []`:                 doubling,
		`[1].map(a, {a: a}).filter(a, true) == []`:                doubling,
		`[data.s].all(a, [a + a].all(b, true))`:                   doubling,
		`[data.s].all(a, [[[a, a]]][0].all(b, true))`:             doubling,
		`[data.s].all(a, {"k": [a + a]}.k.all(b, true))`:          doubling,
		`[data.s].all(a, (true ? [[a, a]] : []).all(b, true))`:    doubling,
		`[data.s].all(a, ([] + dyn([[a, a]])).all(b, true))`:      doubling,
		`[data.l].map(a, a.map(b, a)).all(a, true)`:               doubling,
		`data.?s.optMap(a, a + a).optMap(a, a + a).hasValue()`:    doubling,
		`data.?s.optMap(a, [[a, a]]).value().all(a, size(a) > 0)`: doubling,
	} {
		if _, err := expr.CompileFilter(source); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60s: got %v, want %q", source, err, want)
		}
	}
}
