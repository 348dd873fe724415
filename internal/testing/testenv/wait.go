package testenv

import (
	"context"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// patience bounds one wait, with room for a loaded machine.
const patience = 5 * time.Minute

// Context ends when something that a test has started has run for too long.
// Unlike t.Context, it lasts through the cleanups that are registered after it.
func Context(t testing.TB) context.Context {
	limit := 2 * patience
	if _, benchmark := t.(*testing.B); benchmark || strings.HasPrefix(t.Name(), "TestLong") {
		limit = time.Hour
	}
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	t.Cleanup(cancel)
	return ctx
}

// Command prepares a program that is killed when Context ends.
func Command(t testing.TB, name string, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.CommandContext(Context(t), Tool(t, name), args...)
	cmd.WaitDelay = time.Minute // for children that hold its pipes
	return cmd
}

// Receive returns what a channel gives next, or fails the test if that takes too long.
func Receive[T any](t testing.TB, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(patience):
		t.Fatalf("gave up waiting after %s", patience)
	}
	return value
}

// Await returns the result of a call that blocks, such as a group's Wait, or
// fails the test if that takes too long.
func Await[T any](t testing.TB, wait func() T) T {
	t.Helper()
	result := make(chan T, 1)
	go func() { result <- wait() }()
	return Receive(t, result)
}

// Finish is Await for a call without a result.
func Finish(t testing.TB, wait func()) {
	t.Helper()
	Await(t, func() bool {
		wait()
		return true
	})
}

// Until waits for a condition, or fails the test if that takes too long.
func Until(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
