// Package wait has the two selects that every part of the project needs.
package wait

import (
	"context"
	"time"
)

// Sleep waits for a while, or returns the cause of ctx's end.
func Sleep(ctx context.Context, length time.Duration) error {
	select {
	case <-time.After(length):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Closed reports whether done is closed.
func Closed(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}
