package expr

import (
	"errors"
	"slices"
	"strings"
	"unicode/utf16"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
)

// The presets are functions that make a chat service's message of a title and a text. Whatever
// those hold is shown as it is: it can neither format the message nor mention anybody.
const (
	presetSlack   = "slack"
	presetDiscord = "discord"
	presetTeams   = "teams"

	// maxPresetCalls prices a call, which may have to sort the keys of a large map.
	maxPresetCalls = 5
	// maxPresetText is more bytes than any service shows.
	maxPresetText = 16 << 10
)

// Presets names the presets.
var Presets = []string{presetSlack, presetDiscord, presetTeams}

// expandPreset turns a preset's name into a call that shows the whole event.
func expandPreset(source string) string {
	if name := strings.ToLower(source); slices.Contains(Presets, name) {
		return name + `(subject == "" ? type : type + ": " + subject, data)`
	}
	return source
}

// chatText is what a preset is to show.
type chatText struct {
	title, text string
	// isJSON is set if the text was some other value than a string.
	isJSON bool
}

func presetFunctions() []cel.EnvOption {
	declare := func(name string, build func(chatText) ref.Val) cel.EnvOption {
		call := func(title, text ref.Val) ref.Val {
			c, err := newChatText(title, text)
			if err != nil {
				return types.WrapErr(err)
			}
			return build(c)
		}
		return cel.Function(name,
			cel.Overload(name+"_text", []*cel.Type{cel.DynType}, cel.DynType,
				cel.UnaryBinding(func(text ref.Val) ref.Val { return call(types.String(""), text) })),
			cel.Overload(name+"_title_text", []*cel.Type{cel.DynType, cel.DynType}, cel.DynType, cel.BinaryBinding(call)))
	}
	return []cel.EnvOption{declare(presetSlack, slackMessage), declare(presetDiscord, discordMessage), declare(presetTeams, teamsMessage)}
}

func newChatText(title, text ref.Val) (chatText, error) {
	var shown [2]string
	for i, v := range []ref.Val{title, text} {
		w := jsonWriter{limit: maxPresetText, indent: true}
		w.plain(v)
		if w.err != nil && !errors.Is(w.err, errTooLong) {
			return chatText{}, w.err
		}
		shown[i] = strings.TrimSpace(strings.ToValidUTF8(string(w.buf), "\ufffd"))
	}
	c := chatText{title: shown[0], text: shown[1], isJSON: present(text).Type() != types.StringType}
	if c.text == "" { // each service refuses an empty text
		c.text = "(empty)"
	}
	return c, nil
}

// fit escapes text and cuts it to a number of UTF-16 code units, which is the strictest way in
// which a service counts characters. It never cuts an escape in two.
func fit(text string, limit int, escape *strings.Replacer) string {
	var out strings.Builder
	used, cutAt := 0, 0
	for _, r := range text {
		escaped := escape.Replace(string(r))
		used += len(utf16.Encode([]rune(escaped)))
		if used > limit {
			return out.String()[:cutAt] + "…"
		}
		out.WriteString(escaped)
		if used < limit {
			cutAt = out.Len()
		}
	}
	return out.String()
}

// fields is a JSON object.
type fields map[ref.Val]ref.Val

func object(f fields) ref.Val { return types.NewRefValMap(types.DefaultTypeAdapter, f) }

func list(items ...ref.Val) ref.Val { return types.NewRefValList(types.DefaultTypeAdapter, items) }

// str shortens the literals below.
type str = types.String

// In Slack, a mention or a link is written between angle brackets.
var slackEscape = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;")

// slackMessage is for an incoming webhook. A header takes 150 characters and a section 3,000.
func slackMessage(c chatText) ref.Val {
	block := func(kind, text string) ref.Val {
		plain := object(fields{str("type"): str("plain_text"), str("text"): str(text), str("emoji"): types.False})
		return object(fields{str("type"): str(kind), str("text"): plain})
	}
	notification := fit(c.text, 3000, slackEscape)
	blocks := []ref.Val{block("section", notification)}
	if c.title != "" {
		notification = fit(c.title, 150, slackEscape)
		blocks = slices.Insert(blocks, 0, block("header", notification))
	}
	return object(fields{str("text"): str(notification), str("mrkdwn"): types.False, str("blocks"): list(blocks...)})
}

var (
	discordEscape = backslashed("\\*_~`|<>[]#@-")
	// In JSON a backtick can only be inside a string, where this means the same and ends no code block.
	discordCodeEscape = strings.NewReplacer("`", `\u0060`)
)

func backslashed(characters string) *strings.Replacer {
	var pairs []string
	for _, c := range characters {
		pairs = append(pairs, string(c), `\`+string(c))
	}
	return strings.NewReplacer(pairs...)
}

// discordMessage is for a webhook. An embed's title takes 256 characters and its description 4,096.
func discordMessage(c chatText) ref.Val {
	embed := fields{str("description"): str(fit(c.text, 4096, discordEscape))}
	if c.isJSON {
		embed[str("description")] = str("```json\n" + fit(c.text, 4000, discordCodeEscape) + "\n```")
	}
	if c.title != "" {
		embed[str("title")] = str(fit(c.title, 256, discordEscape))
	}
	return object(fields{str("embeds"): list(object(embed)), str("allowed_mentions"): object(fields{str("parse"): list()})})
}

// A mention in Teams needs an entity beside its <at> tag, and the card has none. The tag is broken
// all the same, by a zero-width space.
var teamsEscape = strings.NewReplacer("<", "<\u200b")

// teamsMessage is an Adaptive Card, for a workflow or an incoming webhook. A text run, unlike a text
// block, reads no Markdown. A message takes 28 KB, and a character at most six bytes of JSON.
func teamsMessage(c chatText) ref.Val {
	paragraph := func(text, style, value string) ref.Val {
		run := object(fields{str("type"): str("TextRun"), str("text"): str(text), str(style): str(value)})
		return object(fields{str("type"): str("RichTextBlock"), str("inlines"): list(run)})
	}
	font := "default"
	if c.isJSON {
		font = "monospace"
	}
	body := []ref.Val{paragraph(fit(c.text, 4000, teamsEscape), "fontType", font)}
	if c.title != "" {
		body = slices.Insert(body, 0, paragraph(fit(c.title, 256, teamsEscape), "weight", "bolder"))
	}
	card := object(fields{
		str("$schema"): str("http://adaptivecards.io/schemas/adaptive-card.json"),
		str("type"):    str("AdaptiveCard"), str("version"): str("1.2"), str("body"): list(body...),
	})
	attachment := object(fields{str("contentType"): str("application/vnd.microsoft.card.adaptive"), str("content"): card})
	return object(fields{str("type"): str("message"), str("attachments"): list(attachment)})
}
