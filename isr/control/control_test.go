package control

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func says(t *testing.T, err error, clue string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), clue) {
		t.Errorf("got %v, want %q", err, clue)
	}
}

// served is a control socket whose test plays the session's owner.
type served struct {
	*Server
	Client
	asked chan struct{}
}

func serve(t *testing.T, s *session.Session) served {
	t.Helper()
	path, asked := filepath.Join(t.TempDir(), "control"), make(chan struct{}, 8)
	server, err := Serve(path, s, func() { asked <- struct{}{} })
	must(t, err)
	t.Cleanup(server.Close)
	return served{server, Client(path), asked}
}

// ask returns once the request to suspend has arrived.
func (s served) ask(ctx context.Context, t *testing.T) <-chan outcome {
	t.Helper()
	answered := make(chan outcome, 1)
	go func() {
		result, err := s.Suspend(ctx)
		answered <- outcome{result, err}
	}()
	testenv.Receive(t, s.asked)
	return answered
}

func TestStatusIsTheSessions(t *testing.T) {
	ctx := testenv.Context(t)
	st, err := store.Open(ctx, t.TempDir(), store.Options{Create: true, CheapKey: true, Passphrase: func(bool) ([]byte, error) { return []byte("x"), nil }})
	must(t, err)
	defer st.Close()
	writer, err := st.Lock(ctx, "work")
	must(t, err)
	disk, err := writer.WriteImage(ctx, bytes.NewReader(bytes.Repeat([]byte{1}, 4096)), 4096)
	must(t, err)
	_, err = writer.Commit(ctx, store.State{Disk: disk}, store.Imported)
	must(t, errors.Join(err, writer.Close()))
	s, err := session.Open(ctx, st, store.Ref{Name: "work"}, session.Options{})
	must(t, err)
	defer s.Close()
	if got, err := serve(t, s).Status(ctx); err != nil || got.Parcel != "work" || got.Version != 1 {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestSuspendCanBeAskedAgainUntilItSucceeds(t *testing.T) {
	s, ctx := serve(t, nil), testenv.Context(t)
	failed := s.ask(ctx, t)
	s.Report(Result{}, errors.New("the stick is full"))
	says(t, testenv.Receive(t, failed).err, "the stick is full")

	impatient, leave := context.WithCancel(ctx)
	left := s.ask(impatient, t)
	if leave(); !errors.Is(testenv.Receive(t, left).err, context.Canceled) {
		t.Error("a client that left was not told why")
	}
	saved := Result{Parcel: "work", Version: 3, Added: true}
	first, second := s.ask(ctx, t), s.ask(ctx, t)
	s.Report(saved, nil)
	late := s.ask(ctx, t)
	s.Close()
	for _, answered := range []<-chan outcome{first, second, late} {
		if got := testenv.Receive(t, answered); got != (outcome{result: saved}) {
			t.Errorf("got %+v", got)
		}
	}
}

func TestASessionThatEndsIsNotTakenForAWrongPath(t *testing.T) {
	s, ctx := serve(t, nil), testenv.Context(t)
	unanswered := s.ask(ctx, t)
	must(t, s.http.Close())
	says(t, testenv.Receive(t, unanswered).err, "ended before it answered")
	_, err := s.Status(ctx)
	says(t, err, "give the path")
}

func TestEveryFailureHasWords(t *testing.T) {
	s, ctx := serve(t, nil), testenv.Context(t)
	s.Handle("GET /mute", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusConflict) }))
	s.Handle("GET /half", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte(`{"parcel":`)) }))
	for route, clue := range map[string]string{"/mute": "409", "/half": "cannot be read", "/suspend": "Not Allowed", "/other": "404"} {
		_, err := ask[Result](ctx, s.Client, http.MethodGet, route)
		says(t, err, clue)
	}
	if len(s.asked) > 0 {
		t.Error("a GET suspended the session")
	}
}

func TestTheSocketIsPrivateAndHasOneOwner(t *testing.T) {
	s := serve(t, nil)
	path := string(s.Client)
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket is %v, %v", info, err)
	}
	_, err := Serve(path, nil, nil)
	says(t, err, "another program")
	s.Close()
	if _, err := os.Stat(path); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("after the end: %v", err)
	}
}

func TestWithoutAPathNothingIsServed(t *testing.T) {
	none, err := Serve("", nil, nil)
	if none != nil || err != nil {
		t.Fatalf("got %v, %v", none, err)
	}
	none.Handle("GET /x", http.NotFoundHandler())
	none.Report(Result{}, nil)
	none.Close()
}
