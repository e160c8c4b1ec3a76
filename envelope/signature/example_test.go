package signature_test

import (
	"fmt"
	"strconv"
	"time"

	"github.com/outrider-webhooks/outrider/envelope/signature"
)

func ExampleVerifier_Verify() {
	secret, _ := signature.Generate(signature.Standard)
	signer, _ := signature.NewSigner(signature.Standard, secret)
	now, body := time.Now(), []byte(`{"order":42}`)
	message := signature.Message{
		ID: "msg_1", Timestamp: strconv.FormatInt(now.Unix(), 10), Body: body,
		Signature: string(signer.Append(nil, "msg_1", now.Unix(), body)),
	}

	verifier, _ := signature.NewVerifier(signature.Standard, secret)
	fmt.Println(verifier.Verify(message, now))
	message.Body = []byte(`{"order":43}`)
	fmt.Println(verifier.Verify(message, now) != nil)
	// Output:
	// <nil>
	// true
}
