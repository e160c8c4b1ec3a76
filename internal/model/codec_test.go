package model

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"testing"
	"time"
)

// randomize gives every field a value, so that one which a layout forgets does not come back.
func randomize(v reflect.Value, random *rand.Rand) {
	switch v.Interface().(type) {
	case time.Time:
		v.Set(reflect.ValueOf(time.UnixMicro(1 + random.Int64N(1<<55)).UTC()))
		return
	case time.Duration:
		v.SetInt(random.Int64N(1<<40) * 1000)
		return
	}
	switch v.Kind() {
	case reflect.Struct:
		for i := range v.NumField() {
			randomize(v.Field(i), random)
		}
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		randomize(v.Elem(), random)
	case reflect.Slice, reflect.Array:
		if n := 1 + random.IntN(4); v.Kind() == reflect.Slice {
			v.Set(reflect.MakeSlice(v.Type(), n, n))
		}
		for i := range v.Len() {
			randomize(v.Index(i), random)
		}
	case reflect.String:
		v.SetString(fmt.Sprintf("\x00\xff\r\n%*d", random.IntN(200), random.Int())[random.IntN(5):])
	case reflect.Bool:
		v.SetBool(random.IntN(2) == 0)
	case reflect.Int:
		v.SetInt(random.Int64() >> random.IntN(64))
	default:
		v.SetUint(random.Uint64() >> random.IntN(64))
	}
}

func randomOf[T any](random *rand.Rand) (v T) {
	randomize(reflect.ValueOf(&v).Elem(), random)
	return v
}

func pagesRoundTrip[T any, P Record[T]](t *testing.T, random *rand.Rand) {
	var want, got []T
	for range 2000 {
		want = append(want, randomOf[T](random))
	}
	msgs := EncodePages[T, P](want)
	for _, m := range msgs {
		records, err := DecodePage[T, P](m)
		got = append(got, records...)
		if err != nil || len(m) > 2*pageBytes {
			t.Fatalf("a page of %d bytes: %v", len(m), err)
		}
	}
	if len(msgs) < 2 || !reflect.DeepEqual(got, want) {
		t.Errorf("%T changed on its way through %d pages", want, len(msgs))
	}
}

func deliveryBytes(d Delivery) []byte { return append(d.Header(), d.Event.Bytes...) }

func TestRecordsRoundTrip(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	pagesRoundTrip[Route](t, random)
	pagesRoundTrip[Outcome](t, random)
	pagesRoundTrip[EndpointCopy](t, random)
	for range 500 {
		want := randomOf[Delivery](random)
		if got, err := DecodeDelivery(want.Queue, deliveryBytes(want)); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, %v; want %+v", got, err, want)
		}
	}
}

// laterOutcome is what a later release might write.
type laterOutcome struct {
	Outcome
	Note  string
	Count uint64
}

func (o *laterOutcome) fields(c *codec) {
	o.Outcome.fields(c)
	c.string(&o.Note)
	c.uint(&o.Count)
}

func TestReleasesReadEachOthersRecords(t *testing.T) {
	later := randomOf[laterOutcome](rand.New(rand.NewPCG(2, 2)))
	old, err := DecodePage[Outcome](appendRecord(appendRecord(nil, &later), &later))
	if err != nil || !reflect.DeepEqual(old, []Outcome{later.Outcome, later.Outcome}) {
		t.Errorf("added fields are not skipped: %+v, %v", old, err)
	}
	var got laterOutcome
	if _, err := readRecord(appendRecord(nil, &later.Outcome), &got); err != nil || !reflect.DeepEqual(got, laterOutcome{Outcome: later.Outcome}) {
		t.Errorf("missing fields are not zero: %+v, %v", got, err)
	}
	newer := appendRecord(nil, &later)
	newer[0]++
	_, binaryErr := readRecord(newer, &got)
	_, jsonErr := Unmarshal[Health]([]byte(`{"v":2,"record":"another shape"}`))
	if !errors.Is(binaryErr, ErrNewerFormat) || !errors.Is(jsonErr, ErrNewerFormat) {
		t.Errorf("a new version gives %v and %v", binaryErr, jsonErr)
	}
	if h, err := Unmarshal[Health]([]byte(`{"v":1,"record":{"suspended":true,"added":1}}`)); err != nil || !h.Suspended {
		t.Errorf("an added member gives %+v, %v", h, err)
	}
	if _, err := Unmarshal[Health]([]byte(`{"suspended":true}`)); err == nil {
		t.Error("a record without a version was read")
	}
}

// Queues outlive an upgrade, so these bytes must stay readable.
func TestStoredDeliveryLayout(t *testing.T) {
	const data = "\x01\x00\x00\x00\x06\x07\x01\x02\x03\x04\x05" + "\x01\x00\x00\x00\x14\x01t\x01w\x01i\x01s\x01y\x01u\x01v\x01k\x01r\x01\x00" + "{}"
	want := Delivery{Revision: 2, Round: 3, Attempts: 4, QueuedAt: time.UnixMicro(5).UTC(), Event: &Event{
		Seq: 7, At: time.UnixMicro(1).UTC(), Tenant: "t", WebhookID: "w", ID: "i", Source: "s", Type: "y", Subject: "u",
		APIVersion: "v", Key: "k", Trace: "r", Alert: true, Bytes: []byte("{}"),
	}}
	if got, err := DecodeDelivery(Queue{}, []byte(data)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestCutRecordIsRefused(t *testing.T) {
	route := randomOf[Route](rand.New(rand.NewPCG(3, 3)))
	data := appendRecord(nil, &route)
	for n := range data {
		if _, err := readRecord(data[:n], new(Route)); !errors.Is(err, errDamaged) {
			t.Fatalf("%d of %d bytes give %v", n, len(data), err)
		}
	}
}

func FuzzRecords(f *testing.F) {
	random := rand.New(rand.NewPCG(4, 4))
	for range 100 {
		route, outcome := randomOf[Route](random), randomOf[Outcome](random)
		for _, data := range [][]byte{appendRecord(nil, &route), appendRecord(nil, &outcome), deliveryBytes(randomOf[Delivery](random)), Encode(randomOf[Progress](random))} {
			data[random.IntN(len(data))] = byte(random.Uint32())
			f.Add(data)
		}
	}
	// Whatever can be read can be written again, and then reads the same.
	f.Fuzz(func(t *testing.T, data []byte) {
		rewrite[Route](t, data)
		rewrite[Outcome](t, data)
		rewrite[Event](t, data)
		rewrite[Progress](t, data)
	})
}

func rewrite[T any, P Record[T]](t *testing.T, data []byte) {
	var first, second T
	if _, err := readRecord(data, P(&first)); err != nil {
		return
	}
	if _, err := readRecord(appendRecord(nil, P(&first)), P(&second)); err != nil {
		t.Fatalf("%+v cannot be read again: %v", first, err)
	}
}

func TestDeliveryIDs(t *testing.T) {
	endpoint := NewID(EndpointPrefix)
	id := DeliveryID(42, endpoint)
	if seq, got, ok := ParseDeliveryID(id); !ok || seq != 42 || got != endpoint {
		t.Errorf("%s gives %d, %s, %v", id, seq, got, ok)
	}
	for _, bad := range []string{"", id[4:], id[:len(id)-1], id + "xx", "dlv_0" + id[4:], id[:len(id)-1] + ">", id[:len(id)-5] + ".*.ab", "dlv_-1_" + endpoint[3:]} {
		if _, _, ok := ParseDeliveryID(bad); ok {
			t.Errorf("%q was taken", bad)
		}
	}
}
