package config

import (
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

func TestParseDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "250ms": 250 * time.Millisecond, "7d": 168 * time.Hour, "1.5D": 36 * time.Hour, " 1d12h30m ": 36*time.Hour + 30*time.Minute,
	} {
		if got, err := ParseDuration(text); got != want || err != nil {
			t.Errorf("%q = %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "5", "d", "-1s", "-1d", "1h2d", "1d-1h", "1d1d", "200000d", "106751d24h", "soon"} {
		_, err := ParseDuration(text)
		wantError(t, err, "not a duration")
	}
}

func TestByteSize(t *testing.T) {
	for text, want := range map[string]string{"0": "0B", "512": "512B", "64kib": "64KiB", "1.5 MiB": "1536KiB", "2G": "2GiB", "1kB": "1000B", "3Ti": "3TiB"} {
		var size ByteSize
		if err := size.UnmarshalText([]byte(text)); err != nil || size.String() != want {
			t.Errorf("%q = %v, %v", text, size, err)
		}
	}
	for _, text := range []string{"", "MiB", "-1", "1e3", "1 parsec", "9999999TiB"} {
		wantError(t, new(ByteSize).UnmarshalText([]byte(text)), "not a size")
	}
}

func TestNearest(t *testing.T) {
	known := []string{"listen", "data-dir", "admin-token"}
	for name, want := range map[string]string{"lisen": "listen", "DATADIR": "data-dir", "admintoken": "admin-token"} {
		if got := Nearest(name, known); got != want {
			t.Errorf("Nearest(%q) = %q", name, got)
		}
	}
}

func TestTextAsPeopleSaveIt(t *testing.T) {
	for _, enc := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		saved, err := enc.NewEncoder().String("a: é😀\r\n b\r\n")
		if err != nil {
			t.Fatal(err)
		}
		if got, err := ReadText(writeFile(t, saved)); got != "a: é😀\n b" || err != nil {
			t.Errorf("%v: %q, %v", enc, got, err)
		}
	}
	for _, saved := range []string{"caf\xe9", "ab\x00", "\xff\xfea\x00b"} {
		_, err := ReadText(writeFile(t, saved))
		wantError(t, err, "save it as UTF-8")
	}
}
