package service

import (
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/model"
)

func editTLS(in wire.AuthInput, auth *model.Auth) error {
	in.ClientCert.Apply(&auth.ClientCert, "")
	if auth.ClientCert == "" {
		auth.ClientKey = ""
	}
	in.ClientKey.Apply(&auth.ClientKey, "")
	in.CA.Apply(&auth.CA, "")
	for field, text := range map[string]*string{"auth.client_cert": &auth.ClientCert, "auth.client_key": &auth.ClientKey, "auth.ca": &auth.CA} {
		*text = strings.TrimPrefix(*text, "\ufeff")
		if err := firstError(checkLength(field, *text, maxPEM), checkKeySizes(field, *text)); err != nil {
			return err
		}
	}
	if auth.ClientCert != "" || auth.ClientKey != "" {
		if _, err := tls.X509KeyPair([]byte(auth.ClientCert), []byte(auth.ClientKey)); err != nil {
			return invalid("auth.client_cert", "is not a pair with auth.client_key (%v)", err).
				WithHint("give the text of both PEM files, with the key unencrypted")
		}
	}
	if auth.CA != "" && !x509.NewCertPool().AppendCertsFromPEM([]byte(auth.CA)) {
		return invalid("auth.ca", "holds no certificate").WithHint("give the text of a PEM file, from -----BEGIN CERTIFICATE-----")
	}
	return nil
}

// maxRSABits is the largest key that Go's TLS accepts from a peer. It sets no limit on our own keys,
// and the cost of a handshake grows with the cube of the size, on a CPU that all endpoints share.
const maxRSABits = 8192

func checkKeySizes(field, text string) error {
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		cert, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			// Other blocks need no check: a private key must match its certificate, and the rest is unused.
			continue
		}
		if key, ok := cert.PublicKey.(*rsa.PublicKey); ok && key.N.BitLen() > maxRSABits {
			return invalid(field, "has an RSA key of %d bits", key.N.BitLen()).WithHint("use one of at most %d, or ECDSA", maxRSABits)
		}
	}
	return nil
}
