// Package cli holds the commands that people and scripts run by hand: the clients of the API, the
// local receiver, and shell completion. Each exported type is a kong command or a group of flags.
package cli
