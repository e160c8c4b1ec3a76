package config

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"sync"
	"time"
)

// ReadCertPool reads a PEM file of CA certificates.
func ReadCertPool(path string) (*x509.CertPool, error) {
	text, err := ReadText(path)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM([]byte(text)) {
		return nil, fmt.Errorf("%s holds no certificate; it should be PEM, starting with -----BEGIN CERTIFICATE-----", path)
	}
	return pool, nil
}

// ReadKeyPair reads a PEM certificate chain and its private key.
func ReadKeyPair(certPath, keyPath string) (*tls.Certificate, error) {
	cert, err := ReadText(certPath)
	if err != nil {
		return nil, err
	}
	key, err := ReadText(keyPath)
	if err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair([]byte(cert), []byte(key))
	if err != nil {
		return nil, fmt.Errorf("%s and %s are not a PEM certificate and its key: %w", certPath, keyPath, err)
	}
	return &pair, nil
}

// RenewedKeyPair reads a key pair and returns a function that gives its latest version, reading
// the files at most once a second. While they do not make a pair, as in the middle of a renewal,
// the function gives the last one that did.
func RenewedKeyPair(certPath, keyPath string) (func() *tls.Certificate, error) {
	pair, err := ReadKeyPair(certPath, keyPath)
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex // guards pair and readAt
	readAt := time.Now()
	return func() *tls.Certificate {
		mu.Lock()
		defer mu.Unlock()
		if time.Since(readAt) >= time.Second {
			readAt = time.Now()
			if renewed, err := ReadKeyPair(certPath, keyPath); err == nil {
				pair = renewed
			}
		}
		return pair
	}, nil
}
