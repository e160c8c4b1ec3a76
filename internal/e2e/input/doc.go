// Package input tries the binary with what producers really send, and at both sides of each limit.
package input
