//go:build race

package testenv

// A test under the race detector runs a command that is under it too.
const binaryTarget, binaryName = "binary-race", "transpart-race"
