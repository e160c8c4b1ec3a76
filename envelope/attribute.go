package envelope

import (
	"mime"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// kind is the JSON type that an attribute is written as.
type kind uint8

const (
	kindString kind = iota
	kindInteger
	kindBoolean
	kindNull // present in the JSON, but read as absent
)

// Attribute is a context attribute with its value as a canonical string. One made by
// [ParseExtensions] also remembers whether it was an integer or a boolean.
type Attribute struct {
	Name, Value string
	kind        kind
}

const specVersion = "1.0"

// coreNames are the attributes that CloudEvents itself defines, the required ones first.
var (
	coreNames     = []string{"specversion", "id", "source", "type", "subject", "time", "datacontenttype", "dataschema"}
	requiredNames = coreNames[:4]
)

func lookup(attrs []Attribute, name string) string {
	for i := range attrs {
		if attrs[i].Name == name {
			return attrs[i].Value
		}
	}
	return ""
}

// checkAttributes validates the whole set of an event's attributes.
func checkAttributes(attrs []Attribute) *Error {
	if err := checkEach(attrs); err != nil {
		return err
	}
	for _, name := range requiredNames {
		if lookup(attrs, name) == "" {
			return refuse(name, "is required: every CloudEvent has specversion, id, source and type")
		}
	}
	return nil
}

func checkEach(attrs []Attribute) *Error {
	for i, a := range attrs {
		if err := checkName(a.Name); err != nil {
			return err
		}
		for _, earlier := range attrs[:i] {
			if earlier.Name == a.Name {
				return givenTwice(a.Name)
			}
		}
		if a.kind == kindNull {
			continue
		}
		if err := checkValue(a); err != nil {
			return err
		}
	}
	return nil
}

func givenTwice(name string) *Error { return refuse(fieldName(name), "is given twice; keep one") }

func isName(name string) bool {
	for i := range len(name) {
		if c := name[i]; !isDigit(c) && (c < 'a' || c > 'z') {
			return false
		}
	}
	return name != ""
}

func checkName(name string) *Error {
	if name == "data" {
		return refuse(name, "is reserved for the payload and cannot be an attribute")
	}
	if isName(name) {
		return nil
	}
	const rule = "is not an attribute name: names hold only lower-case letters a-z and digits"
	if plain := strings.ToLower(strings.NewReplacer("_", "", "-", "").Replace(name)); isName(plain) {
		return refuse(fieldName(name), rule+"; write %s", show(plain))
	}
	return refuse(fieldName(name), rule)
}

func checkValue(a Attribute) *Error {
	if err := checkCharacters(a); err != nil {
		return err
	}
	if !slices.Contains(coreNames, a.Name) {
		return nil
	}
	if a.kind != kindString {
		return refuse(a.Name, "must be a string; put the value in double quotes")
	}
	if strings.TrimSpace(a.Value) == "" {
		return refuse(a.Name, "must not be empty")
	}
	var want string
	switch {
	case a.Name == "specversion" && a.Value != specVersion:
		want = `a supported version; use "1.0"`
	case a.Name == "source" && !isURIReference(a.Value):
		want = `a URI reference, such as "/shop" or "https://shop.example/orders"`
	case a.Name == "dataschema" && !isAbsoluteURI(a.Value):
		want = `an absolute URI, such as "https://shop.example/order.json"`
	case a.Name == "datacontenttype" && !isMediaType(a.Value):
		want = `a media type, such as "application/json"`
	case a.Name == "time" && !isTime(a.Value):
		want = `an RFC 3339 time, such as "2026-01-31T09:30:00Z"`
	default:
		return nil
	}
	return refuse(a.Name, "%s is not %s", show(a.Value), want)
}

// checkCharacters applies the CloudEvents String type, which is also what keeps line breaks out of
// every header and log line that an attribute is copied into.
func checkCharacters(a Attribute) *Error {
	if isPrintableASCII(a.Value) {
		return nil
	}
	if !utf8.ValidString(a.Value) {
		return refuse(fieldName(a.Name), "is not valid UTF-8")
	}
	for _, r := range a.Value {
		if unicode.IsControl(r) {
			return refuse(fieldName(a.Name), "holds the control character %U, which no attribute may", r)
		}
		if unicode.Is(unicode.Noncharacter_Code_Point, r) {
			return refuse(fieldName(a.Name), "holds the noncharacter %U, which no attribute may", r)
		}
	}
	return nil
}

func isPrintableASCII(s string) bool {
	for i := range len(s) {
		if s[i] < ' ' || s[i] > '~' {
			return false
		}
	}
	return true
}

// isURIReference is as lenient as net/url, and so as sdk-go: spaces and non-ASCII pass in a path.
func isURIReference(s string) bool {
	if !strings.ContainsAny(s, ":%") && !strings.HasPrefix(s, "//") {
		return true // a bare path, in which net/url finds no fault
	}
	_, err := url.Parse(s)
	return err == nil
}

func isAbsoluteURI(s string) bool {
	u, err := url.Parse(s)
	return err == nil && u.IsAbs()
}

func isMediaType(s string) bool {
	if s == mediaTypeJSON {
		return true
	}
	base, _, err := mime.ParseMediaType(s)
	return err == nil && strings.Contains(base, "/") && isPrintableASCII(s)
}

func isTime(s string) bool {
	_, ok := parseTime(s)
	return ok
}

// parseTime reads RFC 3339. The time package differs from it both ways: it refuses lower-case t and
// z and leap seconds, and takes a one-digit hour and a decimal comma.
func parseTime(s string) (time.Time, bool) {
	if len(s) < len("2006-01-02T15:04:05Z") || s[13] != ':' || s[19] == ',' {
		return time.Time{}, false
	}
	var leap time.Duration
	if s[17:19] == "60" {
		s, leap = s[:17]+"59"+s[19:], time.Second
	}
	t, err := time.Parse(time.RFC3339Nano, strings.ToUpper(s))
	return t.Add(leap), err == nil
}

// baseType returns a content type in lower case, without its parameters.
func baseType(contentType string) string {
	base, _, _ := strings.Cut(contentType, ";")
	return strings.ToLower(strings.TrimSpace(base))
}

func isJSONType(contentType string) bool {
	base := baseType(contentType)
	return strings.HasSuffix(base, "/json") || strings.HasSuffix(base, "+json")
}

// isTextType reports whether data of this type is text that a UTF-8 JSON string can stand for.
func isTextType(contentType string) bool {
	base, params, err := mime.ParseMediaType(contentType)
	if err != nil {
		return false
	}
	if charset, ok := params["charset"]; ok {
		return strings.EqualFold(charset, "utf-8") || strings.EqualFold(charset, "us-ascii")
	}
	switch base[strings.LastIndexAny(base, "/+")+1:] {
	case "xml", "yaml", "x-yaml", "toml", "javascript", "x-ndjson", "x-www-form-urlencoded":
		return true
	}
	return strings.HasPrefix(base, "text/")
}
