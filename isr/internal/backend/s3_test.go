package backend_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/testing/testserver"
	"github.com/transpart/transpart/isr/internal/backend"
)

// s3Behind starts a service whose requests first go to front, which reports whether it has answered.
func s3Behind(t *testing.T, front func(http.ResponseWriter, *http.Request) bool) string {
	return testserver.S3(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if !front(w, r) {
				next.ServeHTTP(w, r)
			}
		})
	})
}

func TestS3RepeatsAndRecognisesItsOwnWrite(t *testing.T) {
	var calls atomic.Int64
	b := open(t, testserver.S3(t, func(next http.Handler) http.Handler {
		return smallPages(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if calls.Add(1)%2 == 1 { // it takes effect, and the answer is lost
				next.ServeHTTP(httptest.NewRecorder(), r)
				overloaded(w, r)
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
	for _, ignored := range []string{"If-Match", "If-None-Match"} {
		b := open(t, s3Behind(t, func(_ http.ResponseWriter, r *http.Request) bool {
			r.Header.Del(ignored)
			return false
		}), "")
		wantText(t, b.Swap(t.Context(), backend.Head, nil, []byte("one")), "ignores conditional writes")
	}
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

func TestS3WritesAreJudgedByWhatIsReadBack(t *testing.T) {
	var status, times atomic.Int64
	ctx, b := t.Context(), open(t, s3Behind(t, func(w http.ResponseWriter, r *http.Request) bool {
		lies := r.Method == http.MethodPut && times.Add(-1) >= 0
		if lies {
			w.WriteHeader(int(status.Load()))
		}
		return lies
	}), "")
	one, two := []byte("one"), []byte("two")
	must(t, b.Swap(ctx, backend.Head, nil, one))
	status.Store(http.StatusPreconditionFailed)
	times.Store(1)
	must(t, b.Swap(ctx, backend.Head, one, two))
	times.Store(1000)
	wantError(t, "a conflict with nobody", b.Swap(ctx, backend.Head, two, one), backend.ErrUnconfirmed)
	status.Store(http.StatusOK)
	wantError(t, "a dropped head", b.Swap(ctx, backend.Head, two, one), backend.ErrUnconfirmed)
	name, data := pack(1, 10)
	wantError(t, "a dropped pack", b.Write(ctx, name, data), backend.ErrUnconfirmed)
}

func TestS3LapsedLockIsTakenAgainBeforeAWrite(t *testing.T) {
	var slept atomic.Int64
	location := s3Behind(t, func(w http.ResponseWriter, _ *http.Request) bool {
		w.Header().Set("Date", time.Now().Add(time.Duration(slept.Load())).UTC().Format(http.TimeFormat))
		return false
	})
	ctx, sleeper, other := t.Context(), open(t, location, ""), open(t, location, "")
	unlock, err := sleeper.Lock(ctx, lockName, nil)
	must(t, err)
	defer unlock()
	before, err := other.Read(ctx, lockName)
	must(t, err)
	slept.Store(int64(65 * time.Second))
	_, err = sleeper.Read(ctx, backend.Head)
	wantError(t, "reading", err, fs.ErrNotExist)
	must(t, sleeper.Swap(ctx, backend.Head, nil, []byte("one")))
	if after, err := other.Read(ctx, lockName); err != nil || bytes.Equal(after, before) {
		t.Fatalf("the lease is still %s, %v", after, err)
	}
}

func TestS3DeniedIsMissingOnlyWithoutTheRightToList(t *testing.T) {
	var mayList atomic.Bool
	mayList.Store(true)
	ctx, b := t.Context(), open(t, s3Behind(t, func(w http.ResponseWriter, r *http.Request) bool {
		denied := r.Method == http.MethodGet && strings.Contains(r.URL.Path, "/packs/") || r.URL.Query().Has("list-type") && !mayList.Load()
		if denied {
			w.WriteHeader(http.StatusForbidden)
			fmt.Fprint(w, "<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>")
		}
		return denied
	}), "")
	name, data := pack(1, 10)
	must(t, b.Swap(ctx, backend.Keys, nil, data))
	wantText(t, b.Write(ctx, name, data), "AccessDenied") // it is there, and cannot be read back
	_, err := b.Read(ctx, name)
	if wantText(t, err, "AccessDenied"); errors.Is(err, fs.ErrNotExist) {
		t.Fatal("a repair would take a pack that is listed for lost")
	}
	must(t, b.Remove(ctx, name))
	mayList.Store(false)
	wantError(t, "a pruned pack", b.ReadAt(ctx, name, data, 0), fs.ErrNotExist)
}

func TestS3ReadsTheConfigOfTheAWSTools(t *testing.T) {
	var signer atomic.Pointer[string]
	location := s3Behind(t, func(_ http.ResponseWriter, r *http.Request) bool {
		signer.Store(new(r.Header.Get("Authorization")))
		return false
	})
	service, folder := os.Getenv("AWS_ENDPOINT_URL"), filepath.Join(os.Getenv("HOME"), ".aws")
	for _, name := range []string{"AWS_ENDPOINT_URL", "AWS_REGION", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"} {
		t.Setenv(name, "")
	}
	must(t, os.Mkdir(folder, 0o700))
	const keys = "region = eu-north-1\naws_access_key_id = mine\naws_secret_access_key = x\n"
	for _, c := range []struct{ profile, config, refusal string }{
		{"", "[default]\nendpoint_url = URL\n" + keys, ""},
		{"", "\ufeff[default]\r\nendpoint_url=URL # the lab\r\n" + keys, ""},
		{"lab", "[default]\nregion = wrong\n[profile lab]\ns3 =\n  endpoint_url = URL\n  addressing_style = path\n" + keys, ""},
		{"lab", "[profile lab]\nservices = own\n" + keys + "[services own]\ns3 =\n\tendpoint_url = URL\n", ""},
		{"", "[default]\rendpoint_url = URL\rREGION = eu-north-1\rAWS_ACCESS_KEY_ID = mine\rAWS_SECRET_ACCESS_KEY = x\r", ""},
		{"typo", "[default]\nendpoint_url = URL\n", "no AWS profile typo"},
		{"", "[default]\nendpoint_url = URL/path\n", "endpoint_url of the AWS profile default"},
		{"", "[default]\nendpoint_url = URL\naws_access_key_id = half\n", "gives no credentials"},
		{"", "[default]\nendpoint_url = URL\nrole_arn = a\n", "assumes no roles"},
		{"", "[default]\nendpoint_url = URL\nca_bundle = /nowhere\n", "ca_bundle"},
		{"", "[default]\nendpoint_url = URL\na stray line\n", "cannot be understood"},
	} {
		t.Setenv("AWS_PROFILE", c.profile)
		must(t, os.WriteFile(filepath.Join(folder, "config"), []byte(strings.ReplaceAll(c.config, "URL", service)), 0o600))
		b, err := backend.Open(t.Context(), location, "")
		if c.refusal != "" {
			wantText(t, err, c.refusal)
			continue
		}
		must(t, err)
		// A request to any other service must not be sent at all.
		if server := fmt.Sprint(b.Backend); !strings.HasSuffix(server, strings.TrimPrefix(service, "http://")) {
			t.Fatalf("%q names %s", c.config, server)
		}
		must(t, b.Write(t.Context(), lockName, []byte("x")))
		if !strings.Contains(*signer.Load(), "Credential=mine/") || !strings.Contains(*signer.Load(), "/eu-north-1/") {
			t.Errorf("%q signs as %s", c.config, *signer.Load())
		}
		must(t, b.Close())
	}
}
