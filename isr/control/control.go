// Package control lets other programs talk to a running session, by HTTP on a
// unix socket that only its owner can open.
//
//	GET  /status   the session's figures, as session.Stats
//	POST /suspend  saves and ends the session, and answers with a Result
//
// A failure has a status of 400 or more, and its message as plain text.
package control

import (
	"context"
	"encoding/json"
	"net/http"
	"sync"
	"time"

	"github.com/transpart/transpart/isr/internal/socket"
	"github.com/transpart/transpart/isr/session"
)

// Result is how a session ended.
type Result struct {
	Parcel  string `json:"parcel"`
	Version int    `json:"version"`
	// Added says that the session made that version.
	Added bool `json:"added"`
}

// Server answers on a control socket. A nil Server does nothing.
type Server struct {
	routes *http.ServeMux
	http   *http.Server
	served sync.WaitGroup

	mutex   sync.Mutex
	waiting []chan outcome
	final   *outcome
}

type outcome struct {
	result Result
	err    error
}

// Serve makes the socket, or returns nil for an empty path. A request to
// suspend calls suspend, which must not block, and waits for Report.
func Serve(path string, s *session.Session, suspend func()) (*Server, error) {
	if path == "" {
		return nil, nil
	}
	listener, err := socket.Listen(path)
	if err != nil {
		return nil, err
	}
	server := &Server{routes: http.NewServeMux()}
	server.http = &http.Server{Handler: server.routes, ReadHeaderTimeout: 10 * time.Second}
	server.routes.HandleFunc("GET /status", func(w http.ResponseWriter, _ *http.Request) { answer(w, s.Stats()) })
	server.routes.HandleFunc("POST /suspend", func(w http.ResponseWriter, r *http.Request) {
		reported := server.nextOutcome()
		suspend()
		select {
		case <-r.Context().Done():
		case o := <-reported:
			if o.err != nil {
				http.Error(w, o.err.Error(), http.StatusInternalServerError)
			} else {
				answer(w, o.result)
			}
		}
	})
	server.served.Go(func() { _ = server.http.Serve(listener) }) // it ends only with Close
	return server, nil
}

func answer[T session.Stats | Result](w http.ResponseWriter, value T) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(value) // the client may have left
}

func (s *Server) nextOutcome() <-chan outcome {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	reported := make(chan outcome, 1)
	if s.final != nil {
		reported <- *s.final
	} else {
		s.waiting = append(s.waiting, reported)
	}
	return reported
}

// Handle adds a route, with a pattern as http.ServeMux takes it.
func (s *Server) Handle(pattern string, handler http.Handler) {
	if s != nil {
		s.routes.Handle(pattern, handler)
	}
}

// Report answers those who asked to suspend. After an error they may ask again.
func (s *Server) Report(result Result, err error) {
	if s == nil {
		return
	}
	s.mutex.Lock()
	defer s.mutex.Unlock()
	for _, reported := range s.waiting {
		reported <- outcome{result, err}
	}
	if s.waiting = nil; err == nil {
		s.final = &outcome{result: result}
	}
}

// Close removes the socket, after a moment for the answers that are on their way.
func (s *Server) Close() {
	if s == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	if s.http.Shutdown(ctx) != nil {
		_ = s.http.Close()
	}
	s.served.Wait()
}
