package egress_test

import (
	"fmt"

	"github.com/outrider-webhooks/outrider/egress"
)

func ExamplePolicy_CheckScheme() {
	policy, _ := egress.NewPolicy(egress.PolicyConfig{})
	fmt.Println(policy.CheckScheme("https") == nil, policy.CheckScheme("http") == nil)
	// Output: true false
}
