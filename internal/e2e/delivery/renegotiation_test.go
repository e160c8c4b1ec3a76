package delivery

import (
	"bufio"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// renegotiator asks for the client's certificate only once it has seen the request, as IIS does. Go's server cannot.
const renegotiator = `
const fs = require('fs'), cert = fs.readFileSync('cert.pem');
const server = require('https').createServer({cert, key: fs.readFileSync('key.pem'), ca: cert, maxVersion: 'TLSv1.2',
    secureOptions: require('crypto').constants.SSL_OP_NO_SESSION_RESUMPTION_ON_RENEGOTIATION}, (req, res) => {
  req.resume().on('end', () => req.socket.renegotiate({requestCert: true, rejectUnauthorized: false}, () => {
    res.writeHead(req.socket.getPeerCertificate().subject ? 200 : 400).end();
  }));
}).listen(0, '127.0.0.1', () => console.log(server.address().port));
`

func TestClientCertificateIsShownOnRenegotiation(t *testing.T) {
	t.Parallel()
	for program, pkg := range map[string]string{"node": "nodejs", "openssl": "openssl"} {
		if _, err := exec.LookPath(program); err != nil {
			testenv.Missing(t, program, "apt install "+pkg)
		}
	}
	dir := t.TempDir()
	generate := exec.Command("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", "key.pem", "-out", "cert.pem",
		"-subj", "/CN=shop", "-addext", "subjectAltName=IP:127.0.0.1")
	generate.Dir = dir
	if out, err := generate.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	read := func(name string) string {
		text, err := os.ReadFile(filepath.Join(dir, name))
		check(t, err)
		return string(text)
	}
	server := exec.CommandContext(t.Context(), "node", "-e", renegotiator)
	server.Dir = dir
	out, err := server.StdoutPipe()
	check(t, err)
	check(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() }) // the end of the test's context has killed it
	port, err := bufio.NewReader(out).ReadString('\n')
	check(t, err)

	s := newScene(t, rig.Serve(t))
	url := "https://127.0.0.1:" + strings.TrimSpace(port)
	with := s.endpoint(url, schedule(), obj{"auth": obj{"ca": read("cert.pem"), "client_cert": read("cert.pem"), "client_key": read("key.pem")}})
	without := s.endpoint(url, schedule(), obj{"auth": obj{"ca": read("cert.pem")}})
	for range 3 { // the later ones find a connection that has been renegotiated before
		id := s.send()
		s.hub.WaitDelivery(with, id, "delivered")
		s.hub.WaitDelivery(without, id, "dead")
	}
}
