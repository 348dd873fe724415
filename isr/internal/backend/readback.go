package backend

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"time"
)

// What answers a write may be a proxy that never passed it on. So a write to a
// server counts only when it has been read back.

// ErrUnconfirmed means that a server's reads do not agree with its answer to a write.
var ErrUnconfirmed = errors.New("does not give back what was written")

func unconfirmed(server, name string) error {
	return fmt.Errorf("%s %w to %s: a proxy in front of it must pass on PUT, and must not cache keys, head or locks", server, ErrUnconfirmed, name)
}

// confirmWrite compares the end of an object with what was written.
func confirmWrite(server, name string, data []byte, readAt func(p []byte, offset int64) error) error {
	start := max(0, len(data)-readBackTail)
	got := make([]byte, len(data)-start)
	err := readAt(got, int64(start))
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, io.ErrUnexpectedEOF) || err == nil && !bytes.Equal(got, data[start:]) {
		return unconfirmed(server, name)
	}
	return err
}

// maxFalseConflicts is how often a server may call an object changed that reads as before.
const maxFalseConflicts = 3

// confirmedSwap repeats a conditional write, and judges it by what the object
// holds afterwards. ErrChanged therefore means that someone else did write, and
// a caller who reads again and retries always gets further.
func confirmedSwap(ctx context.Context, b Backend, retry *retrier, name string, old, data []byte, put func() error) error {
	tries := 0
	for range maxFalseConflicts {
		answer := retry.do(ctx, func() error {
			tries++
			return put()
		})
		if answer != nil && !errors.Is(answer, ErrChanged) {
			return answer
		}
		current, err := b.Read(ctx, name)
		missing := errors.Is(err, fs.ErrNotExist)
		if err != nil && !missing {
			return err
		}
		asBefore := missing == (old == nil) && bytes.Equal(current, old)
		switch {
		case !missing && bytes.Equal(current, data) && (answer == nil || tries > 1): // an earlier try's answer was lost
			return nil
		case answer == nil && (asBefore || missing):
			return unconfirmed(retry.server, name)
		case !asBefore: // another writer came before this one, or has followed it
			return answer
		}
		if err := Sleep(ctx, 100*time.Millisecond); err != nil {
			return err
		}
	}
	return unconfirmed(retry.server, name)
}
