package migrate

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/transpart/transpart/isr/control"
)

const route = "/migrate"

// update is one line of the answer to POST /migrate. It has progress, a summary or an error.
type update struct {
	Progress *Progress `json:"progress,omitempty"`
	Summary  *Summary  `json:"summary,omitempty"`
	Message  string    `json:"error,omitempty"`
	// WrongPassphrase comes with an error.
	WrongPassphrase bool `json:"wrong_passphrase,omitempty"`
}

// relayed is an error that a session reported.
type relayed update

func (r relayed) Error() string { return r.Message }

func (r relayed) Is(target error) bool { return r.WrongPassphrase && target == ErrWrongPassphrase }

// Handle adds two routes to a session's control socket:
//
//	POST   /migrate  takes a Request, and answers with lines of JSON: any number
//	                 of {"progress": …}, then {"summary": …} or {"error": "…"}
//	DELETE /migrate  cancels it, as hanging up does; too late, the status is 409
//
// The passphrase serves for requests that have none.
func (s *Source) Handle(server *control.Server, passphrase []byte) {
	server.Handle("POST "+route, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { s.serveMove(w, r, passphrase) }))
	server.Handle("DELETE "+route, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		s.mutex.Lock()
		d := s.latest
		s.mutex.Unlock()
		if d != nil && !s.cancel(d, errCancelled) {
			http.Error(w, ErrSwitched.Error(), http.StatusConflict)
		}
	}))
}

func (s *Source) serveMove(w http.ResponseWriter, r *http.Request, passphrase []byte) {
	var request Request
	// Only after the body's end does the server notice a client that hangs up.
	body, err := io.ReadAll(io.LimitReader(r.Body, 1<<20))
	if err = errors.Join(err, json.Unmarshal(body, &request)); err != nil {
		http.Error(w, "the request is not the JSON of a migration: "+err.Error(), http.StatusBadRequest)
		return
	}
	if len(request.Passphrase) == 0 {
		request.Passphrase = passphrase
	}
	w.Header().Set("Content-Type", "application/x-ndjson")
	send := func(u update) {
		_ = json.NewEncoder(w).Encode(u) // a client that has left ends r's context
		_ = http.NewResponseController(w).Flush()
	}
	d, err := s.depart(request)
	if err != nil {
		http.Error(w, err.Error(), http.StatusConflict)
		return
	}
	_ = http.NewResponseController(w).Flush() // from now on DELETE finds this migration
	if summary, err := s.watch(r.Context(), d, func(p Progress) { send(update{Progress: &p}) }); err != nil {
		send(update{Message: err.Error(), WrongPassphrase: errors.Is(err, ErrWrongPassphrase)})
	} else {
		send(update{Summary: &summary})
	}
}

// Move is Source.Move for the session behind a control socket.
func Move(ctx context.Context, client control.Client, request Request, progress func(Progress)) (Summary, error) {
	body, err := json.Marshal(request)
	if err != nil {
		return Summary{}, err
	}
	// After a cancellation the answer is still read: it says on which side the guest is.
	reading, stop := context.WithCancelCause(context.WithoutCancel(ctx))
	defer stop(nil)
	answer, err := client.Do(reading, http.MethodPost, route, bytes.NewReader(body))
	if err != nil && strings.HasPrefix(err.Error(), "404") {
		return Summary{}, errStarting
	} else if err != nil {
		return Summary{}, err
	}
	defer answer.Close()
	defer context.AfterFunc(ctx, func() {
		if cancelled, err := client.Do(reading, http.MethodDelete, route, nil); err != nil {
			stop(err)
		} else {
			cancelled.Close()
		}
	})()
	var phase Phase
	for lines := json.NewDecoder(answer); ; {
		var u update
		switch err := lines.Decode(&u); {
		case err != nil && reading.Err() != nil:
			return Summary{}, context.Cause(reading)
		case err != nil:
			return Summary{}, fmt.Errorf("the session ended while %s: see whether the other PC runs the guest before you start it here again (%w)", cmp.Or(phase, "connecting"), err)
		case u.Message != "":
			return Summary{}, relayed(u)
		case u.Summary != nil:
			return *u.Summary, nil
		case u.Progress != nil:
			if phase = u.Progress.Phase; progress != nil {
				progress(*u.Progress)
			}
		}
	}
}
