// Package migrate moves a session to another PC while it is in use: a disk that
// is served over NBD, or a whole guest.
//
// A Source sends and a Receiver receives. What must stay true:
//   - The source stops the guest before it asks whether the receiver is ready,
//     and the receiver starts it only when told to.
//   - Once the source may have told it to, the source never runs the guest again.
//   - Until then a failure costs nothing, and the source goes on.
//   - From then on the source's disk does not change, and it is kept on offer
//     until the receiver has made all of it durable.
package migrate

import (
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/isr/internal/link"
)

// Mode says when the disk is sent.
type Mode string

const (
	// Pre sends all of the disk before the switch. The empty value means it too.
	Pre Mode = "pre"
	// Post switches first, after two seconds at most for the blocks that are read
	// most. Reads of what has not arrived wait for the source.
	Post Mode = "post"
	// Hybrid sends the disk once, but for the few blocks that are written most. It
	// switches, and then sends those and what changed meanwhile.
	Hybrid Mode = "hybrid"
)

// Order says in which order the disk is sent.
type Order string

const (
	// History follows the latest reads and writes as long as they predict the next. The empty value means it too.
	History Order = "history"
	// Sequential goes from the disk's start to its end.
	Sequential Order = "sequential"
)

// MinRate is the lowest rate at which a guest can be waited for.
const MinRate = 64 * bytesize.KiB

// patience is how long a side that was asked to stop waits for a broken link.
const patience = 5 * time.Second

// ErrWrongPassphrase says that the two PCs were given different passphrases. Nothing was sent.
var ErrWrongPassphrase = link.ErrWrongPassphrase

// Request says where to move, and how.
type Request struct {
	To         string `json:"to"` // HOST:PORT
	Passphrase []byte `json:"passphrase"`
	Mode       Mode   `json:"mode"`
	Order      Order  `json:"order"`
	// Rate caps the bytes a second on the link. Zero is no cap.
	Rate int64 `json:"rate"`
}

// Validate returns what is wrong with a request.
func (r Request) Validate() error {
	_, port, err := net.SplitHostPort(r.To)
	if err == nil {
		_, err = net.LookupPort("tcp", port)
	}
	switch {
	case err != nil || port == "":
		return fmt.Errorf("%q is not an address: give HOST:PORT, such as 192.168.1.7:7410", r.To)
	case r.Mode != "" && r.Mode != Pre && r.Mode != Post && r.Mode != Hybrid:
		return fmt.Errorf("there is no mode %q: choose pre, post or hybrid", r.Mode)
	case r.Order != "" && r.Order != History && r.Order != Sequential:
		return fmt.Errorf("there is no order %q: choose history or sequential", r.Order)
	case r.Rate != 0 && r.Rate < MinRate:
		return errors.New("the rate is in bytes a second, and must be at least 64K: 40M is a usual one")
	}
	return nil
}

// Phase is how far a migration has come.
type Phase string

// The phases, in order. Not every migration has all of them.
const (
	Comparing    Phase = "comparing"    // finding what the receiver has already
	Copying      Phase = "copying"      // the first pass over the disk
	Converging   Phase = "converging"   // sending what changed, until little is left
	Memory       Phase = "memory"       // sending the guest's memory
	Switching    Phase = "switching"    // the guest is paused
	Following    Phase = "following"    // it runs on the receiver, and the rest of the disk follows
	Reconnecting Phase = "reconnecting" // the same, but the link is broken
	Saving       Phase = "saving"       // the receiver has everything, and is making it durable
)

// Describe returns a sentence or two for the user.
func (p Progress) Describe() string {
	return map[Phase]string{
		Comparing:    "Finding what the other PC has already.",
		Copying:      "Copying the disk.",
		Converging:   "Sending what has changed meanwhile.",
		Memory:       "Sending the guest's memory.",
		Switching:    "Switching over.",
		Following:    "It now runs on the other PC, which cannot checkpoint until the rest of the disk has followed. Keep both PCs on.",
		Reconnecting: "Paused, because " + p.Problem + ". The other PC still needs this one, which keeps trying to reconnect.",
		Saving:       "It now runs on the other PC, which has the whole disk and is saving it. Keep both PCs on.",
	}[p.Phase]
}

// Progress is the state of a migration.
type Progress struct {
	Phase Phase `json:"phase"`
	// Problem says why it is Reconnecting.
	Problem string `json:"problem,omitempty"`
	// Done and Left are bytes of disk and memory, before compression.
	Done int64 `json:"done_bytes"`
	Left int64 `json:"left_bytes"`
	// SecondsLeft is 0 while it is not known.
	SecondsLeft float64 `json:"seconds_left"`
}

// Summary describes a finished migration.
type Summary struct {
	Seconds float64 `json:"seconds"`
	// PauseSeconds runs from stopping the guest to hearing that it runs again.
	PauseSeconds float64 `json:"pause_seconds"`
	// Bytes crossed the link, compressed. The other counts are before compression.
	Bytes       int64 `json:"bytes"`
	DiskBytes   int64 `json:"disk_bytes"`
	MemoryBytes int64 `json:"memory_bytes"`
	// ExtraBytes is the part of DiskBytes that was sent again, because it had changed.
	ExtraBytes int64 `json:"extra_bytes"`
	// SharedBytes were in the receiver's store already.
	SharedBytes int64 `json:"shared_bytes"`
	// RemoteReads counts the reads on the receiver that waited for the source.
	RemoteReads     int64 `json:"remote_reads"`
	ThrottledWrites int64 `json:"throttled_writes"`
}

// signal wakes all who wait for a change. Its owner's lock guards it.
type signal struct{ changed chan struct{} }

func (s *signal) next() <-chan struct{} {
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	return s.changed
}

func (s *signal) fire() {
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}
