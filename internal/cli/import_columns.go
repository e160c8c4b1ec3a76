package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// importRow is an endpoint to import. Its settings are left for the hub to check.
type importRow struct {
	line             int
	tenant, uid, url string
	// enabled is nil if the row does not say.
	enabled  *bool
	settings members
	fault    error
}

// cellReader turns a cell into the API's JSON. text is the cell without its quotes, if it had any.
type cellReader func(text string) (json.RawMessage, error)

// cellReaders has every column that an import knows.
var cellReaders = map[string]cellReader{
	"tenant": textCell, "uid": textCell, "url": textCell, "secret": textCell, "description": textCell, "filter": textCell,
	"api_version": textCell, "format": textCell, "signature": textCell, "signature_header": textCell, "header_prefix": textCell,
	"user_agent": textCell, "region": textCell, "timeout": textCell, "event_types": listCell, "retry_schedule": scheduleCell,
	"max_concurrency": numberCell, "rate_limit": numberCell, "ordered_window": numberCell,
	"enabled": flagCell, "disabled": flagCell, "retry_all": flagCell, "ordered": flagCell, "verify": flagCell,
	"headers": objectCell, "metadata": objectCell, "auth": objectCell, "breaker": objectCell, "hmac": objectCell,
}

// columnAliases are the names that other senders' tables often have.
var columnAliases = map[string]string{
	"tenant_id": "tenant", "customer": "tenant", "customer_id": "tenant", "account": "tenant", "account_id": "tenant",
	"endpoint_url": "url", "webhook_url": "url", "target_url": "url", "callback_url": "url",
	"signing_secret": "secret", "webhook_secret": "secret", "secret_key": "secret",
	"events": "event_types", "event_type": "event_types", "topics": "event_types", "filter_types": "event_types",
	"active": "enabled", "is_active": "enabled", "is_enabled": "enabled", "paused": "disabled",
}

var wordBreak = regexp.MustCompile(`([a-z])([A-Z])`)

// settingOf returns the setting that a column stands for, such as event_types for "Event Types".
func settingOf(column string) string {
	words := strings.FieldsFunc(strings.ToLower(wordBreak.ReplaceAllString(column, "$1 $2")), func(r rune) bool { return strings.ContainsRune(" -_", r) })
	name := strings.Join(words, "_")
	if alias := columnAliases[name]; alias != "" {
		return alias
	}
	return name
}

// checkColumns returns the columns that are left out. It refuses a file whose URLs or secrets would be among them.
func checkColumns(columns []string) (ignored []string, err error) {
	settings := each(columns, settingOf)
	if len(columns) > 0 && !slices.Contains(settings, "url") {
		return nil, errors.New("it has no column named url; the first line of a CSV file must name the columns")
	}
	for i, setting := range settings {
		switch {
		case cellReaders[setting] != nil, setting == "id" && !slices.Contains(settings, "uid"):
		case strings.Contains(setting, "secret") && !slices.Contains(settings, "secret"):
			return nil, fmt.Errorf("the column %.64q would be left out, and new secrets made; name it secret, or remove it", columns[i])
		default:
			ignored = append(ignored, columns[i])
		}
	}
	return ignored, nil
}

// cellText returns a cell's text, or "" for the ways in which exports write that there is no value.
func cellText(cell json.RawMessage) string {
	text := string(cell)
	if strings.HasPrefix(text, `"`) {
		_ = json.Unmarshal(cell, &text) // it is a valid JSON string
	}
	text = strings.TrimSpace(text)
	if strings.EqualFold(text, "null") || text == `\N` {
		return ""
	}
	return text
}

func (r record) row() importRow {
	row := importRow{line: r.line, settings: members{}, fault: r.fault}
	var id string
	for _, column := range slices.Sorted(maps.Keys(r.cells)) {
		setting := settingOf(column)
		text := cellText(r.cells[column])
		if setting == "id" {
			id = text
		}
		if cellReaders[setting] == nil || text == "" || row.fault != nil {
			continue
		}
		value, err := cellReaders[setting](text)
		if row.settings[setting] != nil {
			err = fmt.Errorf("is a second column for %s; keep one", setting)
		}
		if err != nil {
			row.fault = fmt.Errorf("%s: %w", column, err)
		}
		row.settings[setting] = value
	}
	// The row's id in the other system finds the endpoint again, even after its URL has changed.
	if id != "" && row.settings["uid"] == nil {
		row.settings["uid"] = jsonString(id)
	}
	row.tenant = cellText(row.settings["tenant"])
	row.uid = cellText(row.settings["uid"])
	row.url = cellText(row.settings["url"])
	if row.settings["enabled"] != nil || row.settings["disabled"] != nil {
		row.enabled = new(string(row.settings["enabled"]) != "false" && string(row.settings["disabled"]) != "true")
	}
	for _, own := range []string{"tenant", "enabled", "disabled"} {
		delete(row.settings, own)
	}
	return row
}

func textCell(text string) (json.RawMessage, error) { return jsonString(text), nil }

func numberCell(text string) (json.RawMessage, error) {
	n, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return nil, fmt.Errorf("%.32q is not a number; write it like 2.5", text)
	}
	return json.Marshal(n)
}

func flagCell(text string) (json.RawMessage, error) {
	switch strings.ToLower(text) {
	case "true", "t", "yes", "y", "on", "1":
		return json.RawMessage("true"), nil
	case "false", "f", "no", "n", "off", "0":
		return json.RawMessage("false"), nil
	}
	return nil, fmt.Errorf("%.32q is neither true nor false", text)
}

// listCell reads a JSON array, a PostgreSQL array, or words with separators.
func listCell(text string) (json.RawMessage, error) {
	if strings.HasPrefix(text, "[") && json.Valid([]byte(text)) {
		return json.RawMessage(text), nil
	}
	items := strings.FieldsFunc(text, func(r rune) bool { return strings.ContainsRune("{}[]\"',;| \t\r\n", r) })
	return json.Marshal(append([]string{}, items...))
}

func scheduleCell(text string) (json.RawMessage, error) {
	if strings.EqualFold(text, "none") {
		return json.RawMessage("[]"), nil
	}
	return listCell(text)
}

// objectCell never quotes its cell, which may hold credentials.
func objectCell(text string) (json.RawMessage, error) {
	if !strings.HasPrefix(text, "{") || !json.Valid([]byte(text)) {
		return nil, errors.New(`is not a JSON object; write it like {"name": "value"}`)
	}
	return json.RawMessage(text), nil
}
