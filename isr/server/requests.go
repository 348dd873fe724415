package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"regexp"
	"sync/atomic"
	"time"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/popularity"
)

const (
	requestsFile = "requests.json"
	saveInterval = time.Minute
)

var tagSpelling = regexp.MustCompile(`^[0-9a-f]{32}$`)

// requests is how often each parcel has been started.
type requests struct {
	table   *popularity.Table
	state   backend.Backend // nil if the counts end with the process
	unsaved atomic.Bool
}

func (s *Server) loadRequests(ctx context.Context) error {
	s.requests.table = popularity.New(s.options.HalfLife)
	if s.options.State == "" {
		return nil
	}
	s.requests.state = backend.NewFolder(backend.NewDir(s.options.State))
	text, err := s.requests.state.Read(ctx, requestsFile)
	if err == nil && s.requests.table.UnmarshalJSON(text) != nil {
		s.options.Log.Printf("%s in %s is damaged, so requests are counted afresh", requestsFile, s.options.State)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("the state folder cannot be read: %w", err)
	}
	if err := os.MkdirAll(s.options.State, 0o777); err != nil {
		return fmt.Errorf("the state folder cannot be made: %w", err)
	}
	s.requests.unsaved.Store(true) // to find out now whether it can be written
	if err = s.requests.save(ctx); err != nil {
		s.requests.state = nil
	}
	return err
}

func (r *requests) save(ctx context.Context) error {
	if r.state == nil || !r.unsaved.Swap(false) {
		return nil
	}
	text, err := r.table.MarshalJSON()
	if err == nil {
		err = r.state.Write(ctx, requestsFile, text)
	}
	if err != nil {
		r.unsaved.Store(true)
		return fmt.Errorf("the counts of requests cannot be kept in the state folder: %w", err)
	}
	return nil
}

func (s *Server) keepRequests(ctx context.Context) {
	for backend.Sleep(ctx, saveInterval) == nil {
		if err := s.requests.save(ctx); err != nil {
			s.options.Log.Print(err)
		}
	}
}

func (s *Server) countRequest(w http.ResponseWriter, r *http.Request) error {
	tag := r.PathValue("tag")
	if !tagSpelling.MatchString(tag) {
		return refusal{http.StatusBadRequest, "a parcel's tag is 32 hexadecimal digits"}
	}
	s.requests.table.Count(tag, time.Now())
	s.requests.unsaved.Store(true)
	w.WriteHeader(http.StatusNoContent)
	return nil
}

func (s *Server) listRequests(w http.ResponseWriter, _ *http.Request) error {
	return sendJSON(w, s.requests.table.Weights(time.Now()))
}
