//go:build race

package testenv

// Race says that the tests, and the command that they run, are under the race detector.
const Race = true
