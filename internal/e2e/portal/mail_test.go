package portal

import (
	"errors"
	"io"
	"mime"
	"mime/quotedprintable"
	"net"
	"net/http"
	"net/mail"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/emersion/go-sasl"
	"github.com/emersion/go-smtp"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

const (
	mailPassword = "password-of-the-mail-server"
	publicURL    = "http://127.0.0.1:9"
)

type letter struct{ to, subject, text string }

// mailServer is an SMTP server that takes messages from a client with the right password.
type mailServer struct {
	t       *testing.T
	address string
	mu      sync.Mutex
	letters []letter
}

func newMailServer(t *testing.T) *mailServer {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	m := &mailServer{t: t, address: listener.Addr().String()}
	server := smtp.NewServer(smtp.BackendFunc(func(*smtp.Conn) (smtp.Session, error) { return &mailSession{server: m}, nil }))
	server.AllowInsecureAuth = true
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { _ = server.Close() })
	return m
}

// flags are those of a hub that sends through the server. Its links name a proxy that the test stands in for.
func (m *mailServer) flags() []string {
	return []string{"--smtp-url", "smtp://hub:" + mailPassword + "@" + m.address, "--mail-from", "Shop <hooks@example.com>", "--public-url", publicURL}
}

func (m *mailServer) all() []letter {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.letters)
}

func (m *mailServer) wait(to, text string) (found letter) {
	m.t.Helper()
	testenv.Eventually(m.t, "a message that says "+text, func() bool {
		return slices.ContainsFunc(m.all(), func(l letter) bool {
			found = l
			return l.to == to && strings.Contains(l.text, text)
		})
	})
	return found
}

type mailSession struct {
	server   *mailServer
	signedIn bool
	to       string
}

func (*mailSession) AuthMechanisms() []string { return []string{sasl.Plain} }
func (*mailSession) Reset()                   {}
func (*mailSession) Logout() error            { return nil }

func (s *mailSession) Auth(string) (sasl.Server, error) {
	return sasl.NewPlainServer(func(_, _, password string) error {
		s.signedIn = password == mailPassword
		return nil
	}), nil
}

func (s *mailSession) Mail(string, *smtp.MailOptions) error {
	if !s.signedIn {
		return errors.New("sign in first")
	}
	return nil
}

func (s *mailSession) Rcpt(to string, _ *smtp.RcptOptions) error {
	s.to = to
	return nil
}

func (s *mailSession) Data(r io.Reader) error {
	message, err := mail.ReadMessage(r)
	if err != nil {
		return err
	}
	text, err := io.ReadAll(quotedprintable.NewReader(message.Body))
	subject, _ := new(mime.WordDecoder).DecodeHeader(message.Header.Get("Subject"))
	s.server.mu.Lock()
	defer s.server.mu.Unlock()
	s.server.letters = append(s.server.letters, letter{s.to, subject, string(text)})
	return err
}

var contactPage = regexp.MustCompile(`/portal/contact\S+`)

// confirmed adds an address through the API, and confirms it as its owner would.
func confirmed(t *testing.T, hub *rig.Hub, server *mailServer, tenant, address string) {
	t.Helper()
	hub.Do(http.StatusCreated, http.MethodPost, rig.T(tenant)+"/contacts", rig.Object{"email": address})
	newClient(t).post(200, hub.URL+contactPage.FindString(server.wait(address, "To confirm").text), "answer=confirm")
}

func TestAConfirmedAddressIsToldOfSuspensionAndRecovery(t *testing.T) {
	t.Parallel()
	const owner, stranger = "ops@example.com", "stranger@example.com"
	b, server := newBrowser(t), newMailServer(t)
	hub := rig.Serve(t, server.flags()...)
	hub.Secret(mailPassword)
	hub.Do(http.StatusCreated, http.MethodPost, rig.T("acme")+"/contacts", rig.Object{"email": stranger})
	b.open(strings.Replace(link(hub, "acme", rig.Object{}), publicURL, hub.URL, 1))
	b.follow(`nav a[href$="/notices"]`)
	b.set("email", owner)
	b.follow("#add")
	b.open(hub.URL + contactPage.FindString(server.wait(owner, "To confirm").text))
	b.follow("#confirm")

	sub := rig.NewSubscriber(t, rig.Status(http.StatusUnauthorized))
	ep := hub.Endpoint("acme", sub.URL+"/secret-path", rig.Object{"description": "Café\r\nBcc: x@example.com"})
	for range 12 {
		hub.Send("acme", nil)
	}
	down := server.wait(owner, "is suspended")
	if !strings.Contains(down.subject, "Café") || !strings.Contains(down.text, "401") || strings.Contains(down.subject+down.text, "secret-path") {
		t.Errorf("the notice is %q", down)
	}
	hub.Restart()
	sub.Answer(nil)
	hub.Do(http.StatusOK, http.MethodPost, ep.Path+"/resume", nil)
	up := server.wait(owner, "has recovered")
	if letters := server.all(); len(letters) != 4 {
		t.Errorf("want two requests to confirm and two notices, got %q", letters)
	}

	b.open(hub.URL + contactPage.FindString(up.text))
	b.follow("#remove")
	if left := hub.Do(http.StatusOK, http.MethodGet, rig.T("acme")+"/contacts", nil).List("items"); len(left) != 1 || left[0].String("email") != stranger {
		t.Errorf("after the owner left, the addresses are %v", left)
	}
}

func TestAnAddressIsToldOfDeadLettersAndOfExpiry(t *testing.T) {
	t.Parallel()
	server := newMailServer(t)
	hub := rig.Serve(t, append(server.flags(), "--expire-after", "20s")...)
	confirmed(t, hub, server, "acme", "ops@example.com")
	confirmed(t, hub, server, "away", "away@example.com")
	paused := hub.Endpoint("away", "http://127.0.0.1:9/hook", nil)
	hub.Do(http.StatusOK, http.MethodPost, paused.Path+"/pause", nil)
	hub.Send("away", nil)
	hub.Endpoint("acme", rig.NewSubscriber(t, rig.Status(http.StatusBadRequest)).URL, nil)
	hub.Post("acme", []rig.Object{hub.Event(nil), hub.Event(nil), hub.Event(nil)})
	server.wait("ops@example.com", "3 dead letters")
	server.wait("away@example.com", "will soon expire")
}
