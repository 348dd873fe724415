package session

import (
	"fmt"
	"sync"
	"time"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/isr/internal/live"
	"github.com/transpart/transpart/isr/store"
)

// Event is news from the background, with a message for the user.
type Event struct {
	Kind    EventKind
	Message string
}

// EventKind sorts events.
type EventKind int

const (
	// Checkpointed says that a checkpoint is durable and has been read back.
	Checkpointed EventKind = iota
	// Warning needs the user's attention, such as checkpoints that lag.
	Warning
	// Failure says that the disk could not be read, written or saved.
	Failure
	// NearlyFull is the warning that the store will soon have no room for changes.
	NearlyFull
)

// quietTime keeps a guest that retries from flooding the user with failures.
const quietTime = 10 * time.Second

type notices struct {
	notify      func(Event)
	mutex       sync.Mutex
	lastFailure time.Time
}

func (n *notices) send(event Event) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	if event.Kind == Failure {
		if time.Since(n.lastFailure) < quietTime {
			return
		}
		n.lastFailure = time.Now()
	}
	if n.notify != nil {
		n.notify(event)
	}
}

func (s *Session) observer() live.Observer {
	failed := func(err error) { s.notices.send(Event{Failure, err.Error()}) }
	return live.Observer{
		SaveFailed: failed,
		ReadFailed: failed,
		Checkpointed: func(took time.Duration) {
			s.notices.send(Event{Checkpointed, "Checkpoint saved."})
			if interval := s.options.Checkpoint; interval == 0 || took <= max(interval, quietTime) {
				return
			}
			if unsaved := s.Stats().UnsavedBytes; unsaved > 0 {
				s.notices.send(Event{Warning, fmt.Sprintf("The guest writes faster than the store: checkpoints lag by %v, and %v is not yet saved.",
					took.Round(time.Second), bytesize.Size(unsaved))})
			}
		},
		Diverged: func(name string) {
			version := s.Version()
			s.version.Store(&store.Version{Name: name, State: version.State})
			s.notices.send(Event{Warning, fmt.Sprintf("Someone else changed %s while this session was cut off from the store. "+
				"Theirs stays as it is, and this session's work is saved as the parcel %s.", version.Name, name)})
		},
		NearlyFull: func(room int64) {
			s.notices.send(Event{NearlyFull, fmt.Sprintf("The store is nearly full: it has room for %v of changes. "+
				"Delete files in the guest, or stop and make room with `transpart prune`.", bytesize.Size(room))})
		},
	}
}
