package history

import (
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"
)

// The first byte of a cursor gives its version and kind.
const (
	eventCursor    byte = 0x11
	deliveryCursor byte = 0x12
)

// cursor names the last item of a page. It says nothing of the index's files, so it holds on
// another hub and after a rebuild.
type cursor struct {
	kind     byte
	seq      uint64
	endpoint string
}

func (c cursor) String() string {
	b := append(binary.BigEndian.AppendUint64([]byte{c.kind}, c.seq), c.endpoint...)
	return base64.RawURLEncoding.EncodeToString(binary.BigEndian.AppendUint32(b, checksum(nil, b)))
}

func parseCursor(kind byte, s string) (cursor, error) {
	const head = 1 + 8
	b, err := base64.RawURLEncoding.DecodeString(s)
	if err != nil || len(b) < head+crc32.Size {
		return cursor{}, ErrBadCursor
	}
	c := cursor{kind, binary.BigEndian.Uint64(b[1:]), string(b[head : len(b)-crc32.Size])}
	if c.seq == 0 || (c.endpoint == "") != (kind == eventCursor) || c.String() != s {
		return cursor{}, ErrBadCursor
	}
	return c, nil
}
