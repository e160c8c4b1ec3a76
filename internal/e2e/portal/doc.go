// Package portal tests the portal of the real binary, in Chromium and with a plain HTTP client.
package portal
