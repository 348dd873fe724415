package server

import (
	"context"
	"io/fs"
	"net/http"
	"sync"
	"time"

	"github.com/transpart/transpart/isr/internal/backend"
)

const (
	maxNoteSize = 4096
	// heartbeat tells a lock's holder that the connection lives, and makes the
	// kernel find out if it does not.
	heartbeat = 5 * time.Second
)

// leases are the locks that clients hold, each for as long as its request lasts.
type leases struct {
	mu   sync.Mutex
	byID map[string]*lease
}

type lease struct {
	cancel context.CancelFunc
	ended  chan struct{}
}

// end returns once the lease, if there is one, holds no lock.
func (l *leases) end(id string) {
	l.mu.Lock()
	held := l.byID[id]
	l.mu.Unlock()
	if held != nil {
		held.cancel()
		<-held.ended
	}
}

// begin returns a context that end cancels. Call done when the lock is free.
func (l *leases) begin(ctx context.Context, id string) (_ context.Context, done func()) {
	l.end(id) // the client has given up a connection that still looks alive from here
	ctx, cancel := context.WithCancel(ctx)
	held := &lease{cancel, make(chan struct{})}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byID == nil {
		l.byID = map[string]*lease{}
	}
	l.byID[id] = held
	return ctx, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.byID[id] == held {
			delete(l.byID, id)
		}
		cancel()
		close(held.ended)
	}
}

// lock takes the folder's own lock, so that commands on the server's machine respect it too.
func (s *Server) lock(w http.ResponseWriter, r *http.Request) error {
	id := r.Header.Get(backend.LeaseHeader)
	if id == "" {
		return refusal{http.StatusBadRequest, "a lock needs the header " + backend.LeaseHeader}
	}
	note, err := readUpload(r, maxNoteSize)
	if err != nil {
		return err
	}
	ctx, done := s.leases.begin(r.Context(), id)
	defer done()
	unlock, err := s.medium.Lock(ctx, objectName(r), note)
	if err != nil {
		return err
	}
	defer unlock()
	w.Header().Set("X-Accel-Buffering", "no") // for nginx as a proxy
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Time{})
	for alive := true; alive; {
		_ = control.SetWriteDeadline(time.Now().Add(2 * heartbeat))
		_, _ = w.Write([]byte{'\n'})
		alive = control.Flush() == nil && backend.Sleep(ctx, heartbeat) == nil
	}
	return nil
}

func (s *Server) holder(w http.ResponseWriter, r *http.Request) error {
	note, held, err := s.medium.Holder(r.Context(), objectName(r))
	if err != nil {
		return err
	} else if !held {
		return fs.ErrNotExist
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Cache-Control", "no-store")
	_, _ = w.Write(note)
	return nil
}
