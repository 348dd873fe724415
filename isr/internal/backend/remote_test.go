package backend_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
	"sync"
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

func overloaded(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) }

func breakOff(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Length", "1000")
	_, _ = w.Write([]byte("a start"))
}

func TestPassingFailuresAreRepeated(t *testing.T) {
	name, data := pack(1, 1000)
	hang := func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }
	failures := []http.HandlerFunc{overloaded, breakOff, hang}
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

func TestOneLongTryDoesNotUseUpThePatience(t *testing.T) {
	var calls atomic.Int64
	b := web(t, 1200*time.Millisecond, func(w http.ResponseWriter, r *http.Request) {
		for i := 0; calls.Load() == 0 && i < 15; i++ {
			breakOff(w, r)
			_ = http.NewResponseController(w).Flush()
			time.Sleep(100 * time.Millisecond)
		}
		calls.Store(1)
	})
	_, err := b.Read(t.Context(), backend.Head)
	must(t, err)
}

func TestLastingFailuresAreNotDamage(t *testing.T) {
	for cause, handler := range map[string]http.HandlerFunc{"503 Service Unavailable": overloaded, "unexpected EOF": breakOff} {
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

// The packs are more than fit in memory, and many readers want each at once.
func TestIgnoredRangeCostsEachPackOnce(t *testing.T) {
	const packs, readers, size = 20, 8, 4 << 20
	_, data := pack(1, size+packs)
	var calls atomic.Int64
	b := web(t, time.Minute, func(w http.ResponseWriter, r *http.Request) {
		calls.Add(1)
		_, _ = w.Write(data[len(r.URL.Path)-len("/packs/x"):][:size])
	})
	defer b.Close()
	b.KeepWholesIn(t.TempDir())
	for round := range 2 {
		var group sync.WaitGroup
		for reader := range readers {
			group.Go(func() {
				for i := range packs {
					got, offset := make([]byte, 100), (round*readers+reader)*200_000
					if err := b.ReadAt(t.Context(), "packs/"+strings.Repeat("x", i+1), got, int64(offset)); err != nil || !bytes.Equal(got, data[i+offset:][:100]) {
						t.Errorf("pack %d is wrong at %d: %v", i, offset, err)
					}
				}
			})
		}
		group.Wait()
	}
	if calls.Load() != packs {
		t.Fatalf("%d packs were sent %d times", packs, calls.Load())
	}
}

func TestRetryAfterIsObeyedFromTheFirstRequest(t *testing.T) {
	for kind, after := range map[string]string{"http": "1", "date": "Mon, 01 Jan 2001 00:00:01 GMT", "s3": "1"} {
		var calls atomic.Int64
		handler := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Date", "Mon, 01 Jan 2001 00:00:00 GMT")
			if w.Header().Set("Retry-After", after); calls.Add(1) == 1 {
				w.WriteHeader(http.StatusTooManyRequests)
			} else {
				w.WriteHeader(http.StatusNotFound)
			}
		})
		patience := backend.Patience{First: time.Millisecond, Later: time.Minute, Stall: time.Minute}
		location, err := url.Parse(testserver.S3(t, func(http.Handler) http.Handler { return handler }))
		must(t, err)
		var b backend.Backend
		if b, err = backend.NewS3(location, patience); kind != "s3" {
			location, err = url.Parse(os.Getenv("AWS_ENDPOINT_URL"))
			b = backend.NewWeb(location, "", patience)
		}
		must(t, err)
		began := time.Now()
		_, err = b.Read(t.Context(), backend.Head)
		if wantError(t, kind, err, fs.ErrNotExist); calls.Load() != 2 || time.Since(began) < time.Second {
			t.Errorf("%s: %d requests in %v", kind, calls.Load(), time.Since(began))
		}
	}
}

func TestForbiddenIsMissingOnlyWhereTheServerHidesThat(t *testing.T) {
	dir := t.TempDir()
	name, data := pack(1, 10)
	hiding := open(t, testserver.Nginx(t, dir, "if (!-f $request_filename) { return 403; }"), "")
	_, err := hiding.Read(t.Context(), backend.Keys)
	if wantText(t, err, "403"); errors.Is(err, fs.ErrNotExist) {
		t.Fatal("a server that refuses everything passes for an empty one")
	}
	must(t, open(t, dir, "").Swap(t.Context(), backend.Keys, nil, data))
	wantError(t, "a pruned pack", hiding.ReadAt(t.Context(), name, data, 0), fs.ErrNotExist)
	must(t, open(t, dir, "").Write(t.Context(), name, data))
	err = open(t, testserver.Nginx(t, dir, "if ($uri ~ "+name+") { return 403; }"), "").ReadAt(t.Context(), name, data, 0)
	if wantText(t, err, "403"); errors.Is(err, fs.ErrNotExist) {
		t.Fatal("a forbidden pack passes for a lost one")
	}
}

func TestSecretsFollowNoRedirectToAnotherHost(t *testing.T) {
	own, err := url.Parse(testserver.Serve(t, t.TempDir(), server.Options{Token: token}).URL)
	must(t, err)
	elsewhere := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "" || r.Header.Get(backend.TokenHeader) != "" {
			t.Errorf("%s %s carries a secret", r.Method, r.URL)
		}
		httputil.NewSingleHostReverseProxy(own).ServeHTTP(w, r)
	}))
	defer elsewhere.Close()
	moved := strings.Replace(elsewhere.URL, "127.0.0.1", "localhost", 1)
	b := open(t, strings.Replace(testserver.NginxSite(t, "return 301 "+moved+"$request_uri;"), "//", "//me:secret@", 1), token)
	_, err = b.List(t.Context(), "")
	must(t, err)
	wantText(t, b.Swap(t.Context(), backend.Head, nil, []byte("x")), "redirected to "+moved+"/,")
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
