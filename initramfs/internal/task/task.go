// Package task has the chores that the appliance's steps share: work beside the
// story, polling, and giving things back in order.
package task

import (
	"context"
	"log"
	"os"
	"slices"
	"time"

	"github.com/transpart/transpart/internal/base/wait"
)

// Poll is how often the appliance looks at what sends no event.
const Poll = 100 * time.Millisecond

// Task is work that goes on beside the story.
type Task struct {
	Done   chan struct{}
	cancel func()
}

// Start begins work.
func Start(ctx context.Context, work func(context.Context)) Task {
	ctx, cancel := context.WithCancel(ctx)
	t := Task{make(chan struct{}), cancel}
	go func() {
		defer close(t.Done)
		work(ctx)
	}()
	return t
}

// Stop cancels the work, and waits for its end.
func (t Task) Stop() {
	t.cancel()
	<-t.Done
}

// Every calls step now and then until it returns false or ctx ends.
func Every(ctx context.Context, interval time.Duration, step func() bool) {
	for ctx.Err() == nil && step() {
		_ = wait.Sleep(ctx, interval)
	}
}

// Tune changes a setting of the kernel that the session can do without.
func Tune(path, value string) {
	if err := os.WriteFile(path, []byte(value), 0); err != nil {
		log.Print(err)
	}
}

// Undo has a function for each thing to give back, in the order of taking.
type Undo []func() error

// Later notes how to give something back, before all that was taken earlier.
func (u *Undo) Later(undo func() error) { *u = append(*u, undo) }

// Last is Later for what the session, though opened before it, goes on using.
func (u *Undo) Last(undo func() error) { *u = slices.Insert(*u, 0, undo) }

// Run gives everything back. It only logs failures: what was saved is durable
// already, and borrowed space is unreadable without power.
func (u *Undo) Run() {
	for _, undo := range slices.Backward(*u) {
		if err := undo(); err != nil {
			log.Printf("finishing: %v", err)
		}
	}
}
