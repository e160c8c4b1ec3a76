package send

import (
	"crypto/hmac"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"hash"
	"net/url"
	"strconv"
	"strings"

	"github.com/outrider-webhooks/outrider/internal/model"
)

// customSigner signs by a scheme that the endpoint describes.
type customSigner struct {
	scheme model.HMAC
	hash   func() hash.Hash
	encode func([]byte) string
	key    []byte
	url    string
}

func newCustomSigner(scheme model.HMAC, secret, target string) (*customSigner, error) {
	s := &customSigner{scheme: scheme, key: []byte(secret), url: target}
	if u, err := url.Parse(target); err == nil && u.User != nil {
		u.User = nil // the subscriber does not see it as part of the URL
		s.url = u.String()
	}
	switch scheme.Hash {
	case "sha1":
		s.hash = sha1.New
	case "sha256":
		s.hash = sha256.New
	case "sha384":
		s.hash = sha512.New384
	case "sha512":
		s.hash = sha512.New
	default:
		return nil, fmt.Errorf("unknown hash %q", scheme.Hash)
	}
	switch scheme.Encoding {
	case "hex":
		s.encode = hex.EncodeToString
	case "base64":
		s.encode = base64.StdEncoding.EncodeToString
	case "base64url":
		s.encode = base64.RawURLEncoding.EncodeToString
	default:
		return nil, fmt.Errorf("unknown encoding %q", scheme.Encoding)
	}
	return s, nil
}

// appendHeaders appends the signature's header line, and the timestamp's if the scheme has one.
func (s *customSigner) appendHeaders(head []byte, id string, unix int64, body []byte) []byte {
	timestamp := strconv.FormatInt(unix, 10)
	fill := strings.NewReplacer(model.PlaceID, id, model.PlaceTimestamp, timestamp, model.PlaceURL, s.url)
	before, after, _ := strings.Cut(s.scheme.Signed, model.PlaceBody)
	mac := hmac.New(s.hash, s.key)
	mac.Write([]byte(fill.Replace(before)))
	mac.Write(body)
	mac.Write([]byte(fill.Replace(after)))
	head = appendHeader(head, s.scheme.Header, fill.Replace(s.scheme.Prefix)+s.encode(mac.Sum(nil)))
	if s.scheme.TimestampHeader == "" {
		return head
	}
	return appendHeader(head, s.scheme.TimestampHeader, timestamp)
}
