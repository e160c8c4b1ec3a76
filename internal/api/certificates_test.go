package api_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"math/big"
	"testing"
)

func TestLargeRSAKeysAreRefused(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	certificate := func(bits int) []byte {
		key := &rsa.PublicKey{N: new(big.Int).SetBit(big.NewInt(1), bits-1, 1), E: 65537}
		template := &x509.Certificate{SerialNumber: big.NewInt(1)}
		der := must(x509.CreateCertificate(rand.Reader, template, template, key, ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))))
		return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	}
	_, path := r.endpoint(idleURL, fmt.Sprintf(`,"auth":{"ca":%q}`, certificate(8192)))
	for _, member := range []string{"ca", "client_cert"} {
		r.refused(422, "auth."+member, "8193 bits", "PATCH "+path, fmt.Sprintf(`{"auth":{%q:%q}}`, member, append(certificate(2048), certificate(8193)...)))
	}
}
