// Package standards tests the built binary as a WebSub hub, and as a sender in the CloudEvents handshake.
package standards
