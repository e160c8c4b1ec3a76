// Package svix tests the built binary's Svix API, through Svix's Go SDK and over plain HTTP.
package svix
