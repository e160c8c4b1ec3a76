package envelope_test

import (
	"fmt"

	"github.com/outrider-webhooks/outrider/envelope"
)

// The data keeps its bytes, which a round trip through a map or a float would change.
func ExampleLimits_Build() {
	event, err := envelope.Limits{}.Build([]envelope.Attribute{
		{Name: "id", Value: "42"}, {Name: "source", Value: "/shop"}, {Name: "type", Value: "order.paid"},
		{Name: "datacontenttype", Value: "application/json"},
	}, []byte(`{"total": 1.10}`))
	if err != nil {
		panic(err)
	}
	fmt.Printf("%s\n", event.Bytes())
	// Output: {"specversion":"1.0","id":"42","source":"/shop","type":"order.paid","datacontenttype":"application/json","data":{"total": 1.10}}
}
