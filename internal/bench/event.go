package bench

import (
	"bytes"
	"crypto/rand"
	"strconv"
	"strings"
)

const (
	eventSize      = 1 << 10
	largeEventSize = 256 << 10
	// numberKey comes before an event's number in its data.
	numberKey = `"bench_n":`
)

const fillerText = "the quick brown fox jumps over the lazy dog "

var filler = strings.Repeat(fillerText, largeEventSize/len(fillerText)+1)

// newSource keeps the ids of one load from being taken for duplicates of another's.
func newSource() string { return "/bench/" + rand.Text()[:8] }

// appendEvent adds an event of exactly size bytes.
func appendEvent(dst []byte, source, eventType string, number, size int) []byte {
	start := len(dst)
	dst = append(dst, `{"specversion":"1.0","id":"`...)
	dst = strconv.AppendInt(dst, int64(number), 10)
	dst = append(dst, `","source":"`...)
	dst = append(dst, source...)
	dst = append(dst, `","type":"`...)
	dst = append(dst, eventType...)
	dst = append(dst, `","datacontenttype":"application/json","data":`...)
	return appendData(dst, number, start+size)
}

// appendMessage adds a message of the Svix API, of exactly size bytes.
func appendMessage(dst []byte, eventType string, number, size int) []byte {
	start := len(dst)
	dst = append(dst, `{"eventType":"`...)
	dst = append(dst, eventType...)
	dst = append(dst, `","payload":`...)
	return appendData(dst, number, start+size)
}

// appendData adds the last member's value, and ends the object once dst has the given length.
func appendData(dst []byte, number, length int) []byte {
	const end = `"}}`
	dst = append(dst, "{"+numberKey...)
	dst = strconv.AppendInt(dst, int64(number), 10)
	dst = append(dst, `,"text":"`...)
	padding := length - len(dst) - len(end)
	dst = append(dst, filler[:padding]...)
	return append(dst, end...)
}

// eventNumber finds the number in the data of the first event, and returns what follows it.
func eventNumber(events []byte) (number int, rest []byte, err error) {
	_, rest, _ = bytes.Cut(events, []byte(numberKey))
	digits, rest, _ := bytes.Cut(rest, []byte(","))
	number, err = strconv.Atoi(string(digits))
	return number, rest, err
}
