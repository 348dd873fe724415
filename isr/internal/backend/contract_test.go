package backend_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testserver"
	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/server"
)

const token = "a token for tests"

// place is one empty store. Where it cannot be written, writer is its folder.
type place struct {
	location, token, writer string
	static                  bool
}

var places = map[string]func(*testing.T) place{
	"folder": func(t *testing.T) place { return place{location: t.TempDir()} },
	"serve": func(t *testing.T) place {
		return place{location: testserver.Serve(t, t.TempDir(), server.Options{Token: token}).URL, token: token}
	},
	"serve without the token": func(t *testing.T) place {
		dir := t.TempDir()
		return place{location: testserver.Serve(t, dir, server.Options{Token: token}).URL, writer: dir}
	},
	"nginx": func(t *testing.T) place {
		dir := t.TempDir()
		return place{location: testserver.Nginx(t, dir, ""), writer: dir, static: true}
	},
	"nginx without ranges": func(t *testing.T) place {
		dir := t.TempDir()
		return place{location: testserver.Nginx(t, dir, "max_ranges 0;"), writer: dir, static: true}
	},
	"serve behind a 301 and a cache": func(t *testing.T) place {
		own := testserver.Serve(t, t.TempDir(), server.Options{Token: token})
		return place{location: testserver.NginxSite(t, fmt.Sprintf(`
			location /old/ { rewrite ^/old/(.*) /new/$1 permanent; }
			location /new/ { proxy_pass %s/; }
			location ~ ^/new/(head|keys|api|locks) {
				rewrite ^/new(.*) $1 break; proxy_pass %[1]s;
				proxy_cache all; proxy_cache_valid any 1h; proxy_ignore_headers Cache-Control;
			}`, own.URL)) + "/old", token: token}
	},
	"s3": func(t *testing.T) place { return place{location: testserver.S3(t, smallPages)} },
}

func smallPages(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if query := r.URL.Query(); query.Has("list-type") {
			query.Set("max-keys", "7")
			r.URL.RawQuery = query.Encode()
		}
		next.ServeHTTP(w, r)
	})
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("%s: got %v, want %v", what, err, want)
	}
}

func open(t *testing.T, location, token string) backend.Backend {
	t.Helper()
	medium, err := backend.Open(t.Context(), location, token)
	must(t, err)
	t.Cleanup(func() { must(t, medium.Close()) })
	return medium
}

func (p place) open(t *testing.T) backend.Backend { return open(t, p.location, p.token) }

func (p place) openWriter(t *testing.T) backend.Backend {
	if p.writer != "" {
		return open(t, p.writer, "")
	}
	return p.open(t)
}

// pack returns an object and its name.
func pack(seed byte, size int) (string, []byte) {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return backend.Packs + "/" + backend.Digest(data), data
}

var clauses = map[string]func(*testing.T, place){
	"read": checkRead, "list": checkList, "swap": checkSwap, "race": checkRace, "lock": checkLock, "traits": checkTraits,
}

func TestContract(t *testing.T) {
	for kind, create := range places {
		for clause, check := range clauses {
			t.Run(kind+"/"+clause, func(t *testing.T) { check(t, create(t)) })
		}
	}
}

func TestLongContractOnRealS3(t *testing.T) {
	testenv.Long(t)
	for kind, start := range testserver.RealS3 {
		t.Run(kind, func(t *testing.T) {
			bucket := start(t)
			for clause, check := range clauses {
				t.Run(clause, func(t *testing.T) { check(t, place{location: bucket + "/" + clause}) })
			}
		})
	}
}

func checkRead(t *testing.T, p place) {
	ctx, b, writer := t.Context(), p.open(t), p.openWriter(t)
	name, data := pack(1, 300_000)
	_, err := b.Read(ctx, name)
	wantError(t, "reading what is missing", err, fs.ErrNotExist)
	wantError(t, "a range of what is missing", b.ReadAt(ctx, name, make([]byte, 1), 0), fs.ErrNotExist)
	must(t, writer.Write(ctx, name, data))
	must(t, writer.Write(ctx, name, data))
	if got, err := b.Read(ctx, name); err != nil || !bytes.Equal(got, data) {
		t.Fatalf("read %d bytes that differ: %v", len(got), err)
	}
	for _, span := range [][2]int{{0, 1}, {0, len(data)}, {70_001, 200_000}, {len(data) - 1, len(data)}, {5, 5}} {
		got := make([]byte, span[1]-span[0])
		if must(t, b.ReadAt(ctx, name, got, int64(span[0]))); !bytes.Equal(got, data[span[0]:span[1]]) {
			t.Fatalf("the range %v differs", span)
		}
	}
	for _, offset := range []int{len(data) - 1, len(data), len(data) + 100} {
		wantError(t, fmt.Sprint("two bytes at ", offset), b.ReadAt(ctx, name, make([]byte, 2), int64(offset)), io.ErrUnexpectedEOF)
	}
	must(t, writer.Remove(ctx, name))
	must(t, writer.Remove(ctx, name))
	_, err = b.Read(ctx, name)
	wantError(t, "reading what was removed", err, fs.ErrNotExist)
}

func checkList(t *testing.T, p place) {
	ctx, b, writer := t.Context(), p.open(t), p.openWriter(t)
	got, err := b.List(ctx, backend.Packs)
	if p.static {
		wantError(t, "listing", err, backend.ErrNoListing)
		return
	} else if err != nil || len(got) > 0 {
		t.Fatalf("an empty store lists %v, %v", got, err)
	}
	var want []backend.Object
	for i := range 23 {
		name, data := pack(byte(i), 10+i)
		must(t, writer.Write(ctx, name, data))
		want = append(want, backend.Object{Name: name, Size: int64(len(data))})
	}
	must(t, writer.Swap(ctx, backend.Keys, nil, []byte("keys")))
	got, err = b.List(ctx, backend.Packs)
	byName := func(a, b backend.Object) int { return strings.Compare(a.Name, b.Name) }
	slices.SortFunc(got, byName)
	if slices.SortFunc(want, byName); err != nil || !slices.Equal(got, want) {
		t.Fatalf("listed %v, %v; want %v", got, err, want)
	}
	if top, err := b.List(ctx, ""); err != nil || !slices.Contains(top, backend.Object{Name: backend.Keys, Size: 4}) || slices.Contains(top, want[0]) {
		t.Fatalf("the top lists %v, %v", top, err)
	}
}

func checkSwap(t *testing.T, p place) {
	ctx, b, writer := t.Context(), p.open(t), p.openWriter(t)
	one, two := []byte("one"), []byte("two")
	holds := func(want []byte) {
		t.Helper()
		if got, err := b.Read(ctx, backend.Head); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("the head is %q, %v; want %q", got, err, want)
		}
	}
	wantError(t, "replacing what is missing", writer.Swap(ctx, backend.Head, one, two), backend.ErrChanged)
	must(t, writer.Swap(ctx, backend.Head, nil, one))
	wantError(t, "creating what is there", writer.Swap(ctx, backend.Head, nil, two), backend.ErrChanged)
	wantError(t, "replacing something else", writer.Swap(ctx, backend.Head, two, two), backend.ErrChanged)
	holds(one)
	must(t, writer.Swap(ctx, backend.Head, one, two))
	holds(two)
}

// checkRace loses a count if two swaps of the same head both succeed.
func checkRace(t *testing.T, p place) {
	const writers, each = 4, 10
	ctx := t.Context()
	must(t, p.openWriter(t).Swap(ctx, backend.Head, nil, []byte("0")))
	var group sync.WaitGroup
	for range writers {
		writer := p.openWriter(t)
		group.Go(func() {
			for done := 0; done < each; {
				old, err := writer.Read(ctx, backend.Head)
				if count, _ := strconv.Atoi(string(old)); err == nil {
					err = writer.Swap(ctx, backend.Head, old, []byte(strconv.Itoa(count+1)))
				}
				if err == nil {
					done++
				} else if !errors.Is(err, backend.ErrChanged) {
					t.Error(err)
					return
				}
			}
		})
	}
	testenv.Finish(t, group.Wait)
	if got, err := p.open(t).Read(ctx, backend.Head); err != nil || string(got) != strconv.Itoa(writers*each) {
		t.Fatalf("counted to %s, %v; want %d", got, err, writers*each)
	}
}

const lockName = backend.Locks + "/0123"

func checkLock(t *testing.T, p place) {
	ctx, b, first, second := t.Context(), p.open(t), p.openWriter(t), p.openWriter(t)
	holder := func(want string) {
		t.Helper()
		if note, held, err := b.Holder(ctx, lockName); err != nil || held != (want != "") || string(note) != want {
			t.Fatalf("the holder is %q, %v, %v; want %q", note, held, err, want)
		}
	}
	holder("")
	unlock, err := first.Lock(ctx, lockName, []byte("first"))
	must(t, err)
	_, err = second.Lock(ctx, lockName, []byte("second"))
	wantError(t, "a second lock", err, backend.ErrLocked)
	holder("first")
	if locks, err := second.List(ctx, backend.Locks); err != nil || len(locks) != 1 || locks[0].Name != lockName {
		t.Fatalf("the locks are %v, %v", locks, err)
	}
	unlock()
	holder("")
	unlock, err = second.Lock(ctx, lockName, []byte("second"))
	must(t, err)
	holder("second")
	unlock()
}

func checkTraits(t *testing.T, p place) {
	ctx, b := t.Context(), p.open(t)
	want := backend.Traits{Remote: strings.Contains(p.location, "://"), Writable: p.writer == ""}
	if got, err := b.Traits(ctx); err != nil || got != want {
		t.Fatalf("the traits are %+v, %v; want %+v", got, err, want)
	}
	if want.Writable {
		return
	}
	name, data := pack(1, 10)
	wantError(t, "writing", b.Write(ctx, name, data), backend.ErrReadOnly)
	wantError(t, "swapping", b.Swap(ctx, backend.Head, nil, data), backend.ErrReadOnly)
	wantError(t, "removing", b.Remove(ctx, name), backend.ErrReadOnly)
	_, err := b.Lock(ctx, lockName, nil)
	wantError(t, "locking", err, backend.ErrReadOnly)
}
