package bench

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"net/netip"
	"time"
)

// certificates holds a CA, and a certificate from it for each origin of a sink.
type certificates struct {
	caPEM  string
	byAddr map[netip.Addr]*tls.Certificate
}

// newCertificates signs them all beforehand, so that none is made during a measurement. They share
// one P-256 key.
func newCertificates(origins int) (*certificates, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	ca := &x509.Certificate{
		Subject:               pkix.Name{CommonName: "Outrider benchmark CA"},
		NotBefore:             time.Now().Add(-time.Hour),
		NotAfter:              time.Now().Add(24 * time.Hour),
		KeyUsage:              x509.KeyUsageCertSign,
		IsCA:                  true,
		BasicConstraintsValid: true,
	}
	caDER, err := x509.CreateCertificate(rand.Reader, ca, ca, key.Public(), key)
	if err != nil {
		return nil, fmt.Errorf("create the sink's CA: %w", err)
	}
	certs := &certificates{
		caPEM:  string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: caDER})),
		byAddr: make(map[netip.Addr]*tls.Certificate, origins),
	}
	for origin := range origins {
		addr := originAddr(origin)
		leaf := &x509.Certificate{
			Subject:     pkix.Name{CommonName: addr.String()},
			NotBefore:   ca.NotBefore,
			NotAfter:    ca.NotAfter,
			KeyUsage:    x509.KeyUsageDigitalSignature,
			ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
			IPAddresses: []net.IP{addr.AsSlice()},
		}
		der, err := x509.CreateCertificate(rand.Reader, leaf, ca, key.Public(), key)
		if err != nil {
			return nil, fmt.Errorf("create the certificate of %s: %w", addr, err)
		}
		certs.byAddr[addr] = &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}
	}
	return certs, nil
}

// forConnection picks a certificate by the address that was dialled, since a client sends no server
// name for an IP address.
func (c *certificates) forConnection(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	addr := hello.Conn.LocalAddr().(*net.TCPAddr).AddrPort().Addr()
	return c.byAddr[addr.Unmap()], nil
}
