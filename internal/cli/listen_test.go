package cli

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/outrider-webhooks/outrider/envelope"
	"github.com/outrider-webhooks/outrider/envelope/signature"
	"github.com/outrider-webhooks/outrider/internal/config"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

const heardEvent = "{\"specversion\":\"1.0\",\"id\":\"1\",\"source\":\"/shop\",\"type\":\"order.paid\",\"subject\":\"a\u202eb\",\n" +
	"\"data\":{\"n\":12345678901234567890, \"s\":\"<é>\u009b2J\"}}"

// runListen runs the command around send, and returns what it printed and logged.
func runListen(t *testing.T, cmd Listen, send func(url string)) (printed, logged string) {
	cmd.Listen = "127.0.0.1:0"
	var stdout, log testenv.Buffer
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	done := make(chan error, 1)
	go func() { done <- cmd.Run(ctx, slog.New(slog.NewTextHandler(&log, nil)), &stdout, nil) }()
	var url string
	testenv.Eventually(t, "the address", func() bool {
		url = regexp.MustCompile(`http://\S+`).FindString(log.String())
		return url != ""
	})
	send(url)
	stop()
	if err := <-done; err != nil {
		t.Fatal(err)
	}
	if strings.ContainsFunc(stdout.String(), func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) }) {
		t.Errorf("unsafe for a terminal: %q", stdout.String())
	}
	return stdout.String(), log.String()
}

func signedForTest(t *testing.T, scheme signature.Scheme, secret, id string, at int64, body string) string {
	signer, err := signature.NewSigner(scheme, secret)
	if err != nil {
		t.Fatal(err)
	}
	return string(signer.Append(nil, id, at, []byte(body)))
}

func postToListen(t *testing.T, url, body string, want int, headers ...string) {
	t.Helper()
	req, err := http.NewRequest(http.MethodPost, url, strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	req.Header.Set("Content-Type", envelope.MediaType)
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	resp, err := http.DefaultTransport.RoundTrip(req)
	if err != nil {
		t.Fatal(err)
	}
	resp.Body.Close()
	if resp.StatusCode != want {
		t.Errorf("%v: status %d, want %d", headers, resp.StatusCode, want)
	}
}

func TestListenVerifiesAndPrintsJSON(t *testing.T) {
	secret, _ := signature.Generate(signature.Ed25519)
	public, _ := signature.PublicKey(secret)
	now := time.Now().Unix()
	headers := []string{
		"webhook-id", "msg_1", "webhook-timestamp", strconv.FormatInt(now, 10), "Outrider-Attempt", "2",
		"webhook-signature", signedForTest(t, signature.Ed25519, secret, "msg_1", now, heardEvent),
	}
	printed, logged := runListen(t, Listen{Secret: []string{public}, Connection: Connection{JSON: true}}, func(url string) {
		postToListen(t, url, heardEvent+" ", 401, headers...)
		postToListen(t, url+"/hook", heardEvent, 202, headers...)
		postToListen(t, url+"healthz", heardEvent, 200, headers...)
	})

	var line struct {
		heardLine
		Event struct{ Subject string }
	}
	if err := json.Unmarshal([]byte(printed), &line); err != nil || strings.Count(printed, "\n") != 1 {
		t.Fatalf("%v: %s", err, printed)
	}
	if line.WebhookID != "msg_1" || !line.Verified || line.Attempt != 2 || line.Event.Subject != "a\u202eb" || !strings.Contains(printed, `12345678901234567890, "s":"<é>`) {
		t.Errorf("printed %s", printed)
	}
	if !strings.Contains(logged, "no signature matches") || !strings.Contains(logged, "duplicate") {
		t.Errorf("logged %s", logged)
	}
}

func TestListenWithoutASecretSaysSo(t *testing.T) {
	printed, logged := runListen(t, Listen{}, func(url string) {
		postToListen(t, url, heardEvent, 202, "webhook-id", "msg_1")
		postToListen(t, url, "one\r\ntwo\x1b[2J", 202, "webhook-id", "msg_2", "Content-Type", "text/plain")
		postToListen(t, url, "\xff\x00", 202, "webhook-id", "msg_3", "Content-Type", "image/png")
	})
	want := regexp.MustCompile(`(?s)order.paid  msg_1  NOT VERIFIED\n.*subject +a\\u202eb\n.*data +one\n +two\\u001b\[2J\n.*2 bytes .* ff 00\n`)
	if !want.MatchString(printed) || !strings.Contains(logged, "not verifying") {
		t.Errorf("printed:\n%s\nlogged:\n%s", printed, logged)
	}
}

func TestListenRefusesABadSecret(t *testing.T) {
	err := (&Listen{Secret: []string{"not base64"}}).Run(t.Context(), slog.New(slog.DiscardHandler), nil, nil)
	if !errors.As(err, new(config.UsageError)) || !strings.Contains(err.Error(), "whsec_") {
		t.Errorf("got %v", err)
	}
}
