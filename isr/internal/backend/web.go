package backend

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
)

// maxAnswerSize bounds a listing. That of a store of 4 TiB is about 100 MB.
const maxAnswerSize = 256 << 20

// Web is a store behind an http or https URL: on any server of static files,
// or on `transpart serve`, which also lists them and may take writes.
type Web struct {
	unpinned
	base      *url.URL
	home      atomic.Pointer[url.URL] // base, or the `transpart serve` that it redirects to
	token     string
	dialer    dialer
	transport *http.Transport
	retry     retrier
	free      atomic.Pointer[int64]
	cached    atomic.Bool // a proxy has answered from its cache for something that changes
	ranged    atomic.Bool // the last Range was honoured
	wholes    wholeObjects

	mu    sync.Mutex
	about *About // nil until the server has been asked
}

// NewWeb returns the backend at base. The token goes only to a server that takes writes.
func NewWeb(base *url.URL, token string, patience Patience) *Web {
	w := &Web{
		base: base, token: strings.TrimSpace(token), dialer: dialer{stall: patience.Stall},
		retry: retrier{server: base.Redacted(), patience: patience},
	}
	w.home.Store(base)
	w.transport = w.dialer.transport()
	return w
}

// From returns a second client of the server, which only reads. It calls from
// the given address of this PC if the server can be reached from there.
func (w *Web) From(address netip.Addr) *Web {
	other := NewWeb(w.base, "", w.retry.patience)
	other.dialer.from = address
	other.home.Store(w.home.Load())
	other.retry.answered.Store(w.retry.answered.Load())
	w.mu.Lock()
	defer w.mu.Unlock()
	other.about = w.about
	return other
}

// LocalAddress is the address from which this PC last called the server.
func (w *Web) LocalAddress() netip.Addr { return w.dialer.last.Load().AddrPort().Addr().Unmap() }

// KeepWholesIn names the folder for the packs of a server that ignores Range.
func (w *Web) KeepWholesIn(dir string) { w.wholes.reset(dir) }

// readBody reads an answer whose length may be unknown, which is -1.
func readBody(body io.Reader, length, limit int64, name string) ([]byte, error) {
	var data bytes.Buffer
	if length <= limit {
		data.Grow(int(max(length, 0)) + bytes.MinRead)
		if _, err := data.ReadFrom(io.LimitReader(body, limit+1)); err != nil {
			return nil, onTheWire(err)
		}
	}
	if length > limit || int64(data.Len()) > limit {
		return nil, fmt.Errorf("%s is %w", name, ErrTooLarge)
	}
	return data.Bytes(), nil
}

// Read implements Backend.
func (w *Web) Read(ctx context.Context, name string) ([]byte, error) {
	data, err := w.fetch(ctx, request{method: http.MethodGet, path: name}, MaxObjectSize)
	return data, w.unhide(ctx, name, err)
}

func (w *Web) unhide(ctx context.Context, name string, failure error) error {
	return unhide(ctx, w, name, failure, func(name string) error {
		return w.do(ctx, request{method: http.MethodGet, path: name}, func(*http.Response) error { return nil })
	})
}

// IsImmutable reports whether an object is named by its content.
func IsImmutable(name string) bool {
	folder, _, _ := strings.Cut(name, "/")
	return folder == Packs || folder == Index || folder == Profiles
}

// ReadAt implements Backend.
func (w *Web) ReadAt(ctx context.Context, name string, p []byte, offset int64) error {
	if len(p) == 0 {
		return nil
	}
	if !w.ranged.Load() {
		release, err := w.wholes.await(ctx, name)
		if err != nil {
			return err
		}
		defer release()
		if w.ranged.Load() {
			release()
		}
	}
	if kept, err := w.wholes.readAt(name, p, offset); kept {
		return err
	}
	whole, err := w.fetchRange(ctx, name, p, offset)
	if whole != nil {
		w.wholes.keep(name, whole)
	}
	return err
}

// fetchRange fills p, and returns the whole object if that is what the server sent.
func (w *Web) fetchRange(ctx context.Context, name string, p []byte, offset int64) (whole []byte, err error) {
	r := request{method: http.MethodGet, path: name, header: http.Header{"Range": {fmt.Sprintf("bytes=%d-%d", offset, offset+int64(len(p))-1)}}}
	err = w.do(ctx, r, func(response *http.Response) (err error) {
		ranged := response.StatusCode == http.StatusPartialContent
		if w.ranged.Store(ranged); ranged {
			return readRange(name, p, offset, response.Header.Get("Content-Range"), response.Body)
		}
		if whole, err = readBody(response.Body, response.ContentLength, MaxObjectSize, name); err != nil {
			return err
		}
		return CopyRange(name, p, whole, offset)
	})
	return whole, w.unhide(ctx, name, err)
}

// readRange fills p from an answer, if that holds the range that was asked for.
func readRange(name string, p []byte, offset int64, contentRange string, body io.Reader) error {
	var first, last int64
	if _, err := fmt.Sscanf(contentRange, "bytes %d-%d/", &first, &last); err != nil || first != offset {
		return fmt.Errorf("the server sent the range %q of %s when asked for byte %d on: check it, and any proxy in front of it", contentRange, name, offset)
	}
	if last-first+1 < int64(len(p)) {
		return &fs.PathError{Op: "read", Path: name, Err: io.ErrUnexpectedEOF}
	}
	_, err := io.ReadFull(body, p)
	return onTheWire(err)
}

// CopyRange is ReadAt on an object that is in memory.
func CopyRange(name string, p, whole []byte, offset int64) error {
	if len(p) > 0 && (offset > int64(len(whole)) || copy(p, whole[offset:]) < len(p)) {
		return &fs.PathError{Op: "read", Path: name, Err: io.ErrUnexpectedEOF}
	}
	return nil
}

// About returns what the server says of itself. It is zero for a static one.
func (w *Web) About(ctx context.Context) (About, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.about != nil {
		return *w.about, nil
	}
	var text []byte
	var answerer url.URL
	err := w.do(ctx, request{method: http.MethodGet, path: RouteAbout}, func(response *http.Response) (err error) {
		answerer = *response.Request.URL
		text, err = readBody(response.Body, response.ContentLength, 4096, RouteAbout)
		return err
	})
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, errRefused) && !errors.Is(err, ErrTooLarge) {
		return About{}, err
	}
	var about About
	if json.Unmarshal(text, &about) != nil || about.Product != Product {
		about = About{}
	} else if folder, found := strings.CutSuffix(answerer.Path, RouteAbout); found && w.trusts(&answerer) {
		// Otherwise each pack would be uploaded twice, once to be redirected.
		answerer.Path, answerer.RawPath, answerer.RawQuery = folder, "", w.base.RawQuery
		w.home.Store(&answerer)
	}
	if about.TakesWrites && w.token != "" {
		_, err := w.fetch(ctx, request{method: http.MethodGet, path: RouteAbout, authorized: true}, 4096)
		if errors.Is(err, errRefused) {
			return About{}, fmt.Errorf("%s does not accept the token: correct TRANSPART_TOKEN, or unset it to only read", w.retry.server)
		} else if err != nil && !errors.Is(err, errMoved) { // reading works there, and a write explains itself
			return About{}, err
		}
	}
	w.about = &about
	return about, nil
}

// ErrStatic means that a server is not `transpart serve`.
var ErrStatic = errors.New("the server is not `transpart serve`")

// Ask calls a route of `transpart serve`, and returns the answer's body.
func (w *Web) Ask(ctx context.Context, method, route string) ([]byte, error) {
	if about, err := w.About(ctx); err != nil {
		return nil, err
	} else if about.Product == "" {
		return nil, ErrStatic
	}
	return w.fetch(ctx, request{method: method, path: route}, maxAnswerSize)
}

// List implements Backend.
func (w *Web) List(ctx context.Context, folder string) (objects []Object, err error) {
	text, err := w.Ask(ctx, http.MethodGet, RouteList+folder)
	if errors.Is(err, ErrStatic) {
		return nil, ErrNoListing
	} else if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(text, &objects); err != nil {
		return nil, fmt.Errorf("the listing from %s cannot be read: %w", w.retry.server, err)
	}
	return objects, nil
}

// Holder implements Backend. A static server shows only that the lock's file is
// there. That counts as held: a checkpoint whose writer may live is not to be read.
func (w *Web) Holder(ctx context.Context, name string) ([]byte, bool, error) {
	note, err := w.Read(ctx, name)
	if errors.Is(err, errRefused) {
		return nil, true, nil
	} else if errors.Is(err, fs.ErrNotExist) {
		return nil, false, nil
	}
	return note, err == nil, err
}

// Traits implements Backend.
func (w *Web) Traits(ctx context.Context) (Traits, error) {
	about, err := w.About(ctx)
	return Traits{Remote: true, Writable: about.TakesWrites && w.token != ""}, err
}

// Free implements Backend, with what the server said at the last write.
func (w *Web) Free() (int64, bool) {
	if free := w.free.Load(); free != nil {
		return *free, true
	}
	return 0, false
}

// Close implements Backend.
func (w *Web) Close() error {
	w.transport.CloseIdleConnections()
	w.wholes.reset("")
	return nil
}
