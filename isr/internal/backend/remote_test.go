package backend_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testserver"
	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/server"
)

// web returns a backend that gives up on a handler after the given time.
func web(t *testing.T, patience time.Duration, handler http.HandlerFunc) *backend.Web {
	service := httptest.NewServer(handler)
	t.Cleanup(service.Close)
	base, err := url.Parse(service.URL)
	must(t, err)
	return backend.NewWeb(base, token, backend.Patience{First: patience, Later: patience, Stall: time.Second})
}

func wantText(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("got %v, want an error with %q", err, want)
	}
}

func busy(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) }

func breakOff(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Length", "1000")
	_, _ = w.Write([]byte("a start"))
}

func TestPassingFailuresAreRepeated(t *testing.T) {
	name, data := pack(1, 1000)
	hang := func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }
	failures := []http.HandlerFunc{busy, breakOff, hang}
	var calls atomic.Int64
	b := web(t, time.Minute, func(w http.ResponseWriter, r *http.Request) {
		if call := int(calls.Add(1)); call <= len(failures) {
			failures[call-1](w, r)
			return
		}
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(data))
	})
	got := make([]byte, 100)
	if must(t, b.ReadAt(t.Context(), name, got, 500)); !bytes.Equal(got, data[500:600]) {
		t.Fatal("the range differs")
	}
}

func TestLastingFailuresAreNotDamage(t *testing.T) {
	for cause, handler := range map[string]http.HandlerFunc{"503 Service Unavailable": busy, "unexpected EOF": breakOff} {
		_, err := web(t, 200*time.Millisecond, handler).Read(t.Context(), backend.Head)
		wantError(t, cause, err, backend.ErrUnreachable)
		if wantText(t, err, cause); errors.Is(err, io.ErrUnexpectedEOF) {
			t.Fatal("a broken connection passes for a short object")
		}
	}
}

func TestWrongRangeIsRefused(t *testing.T) {
	name, data := pack(1, 1000)
	b := web(t, time.Minute, func(w http.ResponseWriter, r *http.Request) {
		r.Header.Set("Range", "bytes=0-99")
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(data))
	})
	wantText(t, b.ReadAt(t.Context(), name, make([]byte, 100), 500), "when asked for byte 500")
}

func TestIgnoredRangeCostsOnePack(t *testing.T) {
	name, data := pack(1, 100_000)
	var calls atomic.Int64
	b := web(t, time.Minute, func(w http.ResponseWriter, _ *http.Request) {
		calls.Add(1)
		_, _ = w.Write(data)
	})
	for offset := range int64(10) {
		must(t, b.ReadAt(t.Context(), name, make([]byte, 10), offset*1000))
	}
	if calls.Load() != 1 {
		t.Fatalf("the pack was sent %d times", calls.Load())
	}
}

func TestOversizedAnswerIsRefused(t *testing.T) {
	b := web(t, time.Minute, func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, backend.MaxObjectSize+1)) })
	_, err := b.Read(t.Context(), backend.Head)
	wantError(t, "reading", err, backend.ErrTooLarge)
}

func TestStaticServerNeverGetsTheToken(t *testing.T) {
	b := web(t, time.Minute, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "" {
			t.Errorf("%s %s carries the token", r.Method, r.URL)
		}
		fmt.Fprint(w, "<html>the page for every path</html>")
	})
	wantError(t, "writing", b.Swap(t.Context(), backend.Head, nil, []byte("x")), backend.ErrReadOnly)
}

func TestWrongTokenIsNamed(t *testing.T) {
	own := testserver.Serve(t, t.TempDir(), server.Options{Token: token})
	_, err := open(t, own.URL, "another").Traits(t.Context())
	wantText(t, err, "TRANSPART_TOKEN")
}

func TestReadsAndLocksOutlastARestart(t *testing.T) {
	ctx, dir := t.Context(), t.TempDir()
	own := testserver.Serve(t, dir, server.Options{Token: token})
	b, local := open(t, own.URL, token), open(t, dir, "")
	name, data := pack(1, 1000)
	must(t, b.Write(ctx, name, data))
	must(t, b.Swap(ctx, backend.Keys, nil, data))
	unlock, err := b.Lock(ctx, lockName, []byte("mine"))
	must(t, err)
	defer unlock()
	held := func() bool {
		_, held, err := local.Holder(ctx, lockName)
		must(t, err)
		return held
	}
	if own.Stop(); held() {
		t.Fatal("the lock outlives the server")
	}
	read := make(chan error)
	go func() { read <- b.ReadAt(ctx, name, make([]byte, 10), 0) }()
	own.Start()
	must(t, testenv.Receive(t, read))
	for deadline := time.Now().Add(time.Minute); !held(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the lock was not taken again")
		}
	}
}

func TestS3RepeatsAndRecognisesItsOwnWrite(t *testing.T) {
	var calls atomic.Int64
	b := open(t, testserver.S3(t, func(next http.Handler) http.Handler {
		return smallPages(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if calls.Add(1)%2 == 1 { // it takes effect, and the answer is lost
				next.ServeHTTP(httptest.NewRecorder(), r)
				busy(w, r)
				return
			}
			next.ServeHTTP(w, r)
		}))
	}), "")
	must(t, b.Swap(t.Context(), backend.Head, nil, []byte("one")))
	must(t, b.Swap(t.Context(), backend.Head, []byte("one"), []byte("two")))
	for i := range 16 {
		name, data := pack(byte(i), 10)
		must(t, b.Write(t.Context(), name, data))
	}
	if objects, err := b.List(t.Context(), backend.Packs); err != nil || len(objects) != 16 {
		t.Fatalf("listed %d objects, %v", len(objects), err)
	}
}

func TestS3WithoutConditionsIsRefused(t *testing.T) {
	b := open(t, testserver.S3(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			r.Header.Del("If-Match")
			r.Header.Del("If-None-Match")
			next.ServeHTTP(w, r)
		})
	}), "")
	wantText(t, b.Swap(t.Context(), backend.Head, nil, []byte("one")), "ignores conditional writes")
}

func TestS3LockOfADeadHolderIsFree(t *testing.T) {
	var ahead atomic.Int64
	location := testserver.S3(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Date", time.Now().Add(time.Duration(ahead.Load())).UTC().Format(http.TimeFormat))
			next.ServeHTTP(w, r)
		})
	})
	ctx, b := t.Context(), open(t, location, "")
	must(t, b.Write(ctx, lockName, []byte(`{"holder":"x","machine":"another","pid":1}`)))
	_, err := b.Lock(ctx, lockName, nil)
	wantError(t, "a fresh lease", err, backend.ErrLocked)
	ahead.Store(int64(2 * time.Minute))
	unlock, err := b.Lock(ctx, lockName, nil)
	must(t, err)
	unlock()
	ahead.Store(0)
	must(t, b.Write(ctx, lockName, []byte("damaged")))
	unlock, err = b.Lock(ctx, lockName, nil)
	must(t, err)
	unlock()
}

func TestS3Credentials(t *testing.T) {
	var signer atomic.Pointer[string]
	location := testserver.S3(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			signer.Store(new(r.Header.Get("Authorization")))
			next.ServeHTTP(w, r)
		})
	})
	name, data := pack(1, 10)
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "")
	wantError(t, "writing with no credentials", open(t, location, "").Write(t.Context(), name, data), backend.ErrReadOnly)

	file := filepath.Join(t.TempDir(), "credentials")
	must(t, os.WriteFile(file, []byte("[default]\naws_access_key_id = fromfile\naws_secret_access_key = x\n"), 0o600))
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", file)
	if must(t, open(t, location, "").Write(t.Context(), name, data)); !strings.Contains(*signer.Load(), "Credential=fromfile/") {
		t.Fatalf("signed as %q", *signer.Load())
	}
	_, err := open(t, "s3://other", "").Read(t.Context(), backend.Keys)
	wantText(t, err, "no bucket")
}

func TestBadURLsAreExplained(t *testing.T) {
	for location, want := range map[string]string{
		"ftp://127.0.0.1/x": "use http://", "http://": "names no host", "http://127.0.0.1:99999": "no valid port",
		"s3://": "s3://BUCKET", "s3://key:secret@bucket": "AWS_ACCESS_KEY_ID", "http://me:secret@[": "cannot be read",
	} {
		_, err := backend.Open(t.Context(), location, "")
		if wantText(t, err, want); strings.Contains(err.Error(), "secret") {
			t.Errorf("the password is in %q", err)
		}
	}
}
