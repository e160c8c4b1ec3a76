package config

import (
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// ParseDuration is [time.ParseDuration] with days ("7d", "1d12h") and without negative values.
func ParseDuration(text string) (time.Duration, error) {
	bad := fmt.Errorf("%q is not a duration; write it like 250ms, 30s, 2h or 7d", text)
	rest := strings.ToLower(strings.TrimSpace(text))
	var days time.Duration
	if number, after, ok := strings.Cut(rest, "d"); ok {
		hours, err := time.ParseDuration(number + "h")
		if err != nil || !isDecimal(number) || hours > math.MaxInt64/24 {
			return 0, bad
		}
		days, rest = 24*hours, after
		if rest == "" {
			return days, nil
		}
	}
	d, err := time.ParseDuration(rest)
	if err != nil || d < 0 || d > math.MaxInt64-days {
		return 0, bad
	}
	return days + d, nil
}

func isDecimal(s string) bool { return s != "" && strings.Trim(s, "0123456789.") == "" }

// ByteSize is a number of bytes, written like 512, 64KiB or 1.5GB. K, M, G and T alone are binary.
type ByteSize int64

var byteUnits = map[string]float64{
	"": 1, "b": 1,
	"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
	"k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40,
	"ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40,
	"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
}

// UnmarshalText reads a size.
func (s *ByteSize) UnmarshalText(text []byte) error {
	lower := strings.ToLower(strings.TrimSpace(string(text)))
	suffix := strings.TrimLeft(lower, "0123456789.")
	number, err := strconv.ParseFloat(strings.TrimSuffix(lower, suffix), 64)
	unit, ok := byteUnits[strings.TrimSpace(suffix)]
	if err != nil || !ok || number*unit >= math.MaxInt64 {
		return fmt.Errorf("%q is not a size; write it like 512, 64KiB or 10GB", text)
	}
	*s = ByteSize(math.Round(number * unit))
	return nil
}

// String uses the largest binary unit that is exact.
func (s ByteSize) String() string {
	n, unit := int64(s), "B"
	for _, larger := range []string{"KiB", "MiB", "GiB", "TiB"} {
		if n == 0 || n%1024 != 0 {
			break
		}
		n, unit = n/1024, larger
	}
	return strconv.FormatInt(n, 10) + unit
}

func parsePrefix(text string) (netip.Prefix, error) {
	text = strings.TrimSpace(text)
	if addr, err := netip.ParseAddr(text); err == nil && addr.Zone() == "" {
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return prefix, fmt.Errorf("%q is not an address range; write it like 10.0.0.0/8, fd00::/8 or 127.0.0.1", text)
	}
	return prefix, nil
}
