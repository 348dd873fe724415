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
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unicode"
)

// maxAnswerSize bounds a listing. That of a store of 4 TiB is about 100 MB.
const maxAnswerSize = 256 << 20

// Web is a store behind an http or https URL: on any server of static files,
// or on `transpart serve`, which also lists them and may take writes.
type Web struct {
	unpinned
	base   *url.URL
	token  string
	client *http.Client
	retry  retrier
	free   atomic.Pointer[int64]
	wholes wholeObjects

	mu    sync.Mutex
	about *About // nil until the server has been asked
}

// NewWeb returns the backend at base. The token goes only to a server that takes writes.
func NewWeb(base *url.URL, token string, patience Patience) *Web {
	return &Web{
		base: base, token: strings.TrimSpace(token),
		client: &http.Client{Transport: newTransport(patience.Stall)},
		retry:  retrier{server: base.Redacted(), patience: patience},
	}
}

type request struct {
	method, path string
	header       http.Header
	body         []byte
}

// send makes one try. It returns a response only if its status is a success.
func (w *Web) send(ctx context.Context, r request) (*http.Response, error) {
	path, query, hasQuery := strings.Cut(r.path, "?")
	target := w.base.JoinPath(path)
	if hasQuery {
		target.RawQuery = query
	}
	out, err := http.NewRequestWithContext(ctx, r.method, target.String(), bytes.NewReader(r.body))
	if err != nil {
		return nil, err
	}
	if r.header != nil {
		out.Header = r.header.Clone()
	}
	response, err := w.client.Do(out)
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		return nil, onTheWire(wrapped.Err)
	}
	if free, err := strconv.ParseInt(response.Header.Get(FreeHeader), 10, 64); err == nil {
		w.free.Store(&free)
	}
	if response.StatusCode/100 == 2 {
		return response, nil
	}
	defer response.Body.Close()
	return nil, w.explain(r, response)
}

// errRefused is a final answer that has no meaning of its own to a store.
var errRefused = errors.New("refused")

func (w *Web) explain(r request, response *http.Response) error {
	text, _ := io.ReadAll(io.LimitReader(response.Body, 300))
	answer := fmt.Sprintf("%d %s", response.StatusCode, http.StatusText(response.StatusCode))
	if line := strings.TrimSpace(string(text)); line != "" && !strings.ContainsFunc(line, func(r rune) bool { return r == '<' || !unicode.IsPrint(r) }) {
		answer += ": " + line
	}
	where := w.base.JoinPath(r.path).Redacted()
	switch response.StatusCode {
	case http.StatusNotFound, http.StatusGone:
		return &fs.PathError{Op: "get", Path: where, Err: fs.ErrNotExist}
	case http.StatusRequestedRangeNotSatisfiable:
		return &fs.PathError{Op: "read", Path: where, Err: io.ErrUnexpectedEOF}
	case http.StatusInsufficientStorage:
		return &fs.PathError{Op: "write", Path: where, Err: syscall.ENOSPC}
	case http.StatusPreconditionFailed:
		return ErrChanged
	case http.StatusLocked:
		return ErrLocked
	}
	if isPassingStatus(response.StatusCode) {
		seconds, _ := strconv.Atoi(response.Header.Get("Retry-After"))
		return passing{errors.New(answer), time.Duration(min(seconds, 10)) * time.Second}
	}
	return fmt.Errorf("%s %s was %w (%s): check the URL, and what the server permits", r.method, where, errRefused, answer)
}

// do repeats a request until consume has taken its answer.
func (w *Web) do(ctx context.Context, r request, consume func(*http.Response) error) error {
	return w.retry.do(ctx, func() error {
		response, err := w.send(ctx, r)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		return consume(response)
	})
}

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

func (w *Web) fetch(ctx context.Context, r request, limit int64) (data []byte, err error) {
	err = w.do(ctx, r, func(response *http.Response) (err error) {
		data, err = readBody(response.Body, response.ContentLength, limit, r.path)
		return err
	})
	return data, err
}

// fresh asks proxies for the present content of what can change.
func fresh() http.Header { return http.Header{"Cache-Control": {"no-cache"}} }

// Read implements Backend.
func (w *Web) Read(ctx context.Context, name string) ([]byte, error) {
	r := request{method: http.MethodGet, path: name}
	if !IsImmutable(name) {
		r.header = fresh()
	}
	return w.fetch(ctx, r, MaxObjectSize)
}

// IsImmutable reports whether an object is named by its content.
func IsImmutable(name string) bool {
	folder, _, _ := strings.Cut(name, "/")
	return folder == Packs || folder == Index || folder == Profiles
}

// ReadAt implements Backend.
func (w *Web) ReadAt(ctx context.Context, name string, p []byte, offset int64) error {
	if whole, ok := w.wholes.get(name); ok || len(p) == 0 {
		return CopyRange(name, p, whole, offset)
	}
	r := request{method: http.MethodGet, path: name, header: http.Header{"Range": {fmt.Sprintf("bytes=%d-%d", offset, offset+int64(len(p))-1)}}}
	return w.do(ctx, r, func(response *http.Response) error {
		if response.StatusCode == http.StatusPartialContent {
			return readRange(name, p, offset, response.Header.Get("Content-Range"), response.Body)
		}
		whole, err := readBody(response.Body, response.ContentLength, MaxObjectSize, name)
		if err != nil {
			return err
		}
		w.wholes.keep(name, whole)
		return CopyRange(name, p, whole, offset)
	})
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
	text, err := w.fetch(ctx, request{method: http.MethodGet, path: RouteAbout, header: fresh()}, 4096)
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, errRefused) && !errors.Is(err, ErrTooLarge) {
		return About{}, err
	}
	var about About
	if json.Unmarshal(text, &about) != nil || about.Product != Product {
		about = About{}
	}
	if about.TakesWrites && w.token != "" {
		_, err := w.fetch(ctx, request{method: http.MethodGet, path: RouteAbout, header: w.authorized()}, 4096)
		if errors.Is(err, errRefused) {
			return About{}, fmt.Errorf("%s does not accept the token: correct TRANSPART_TOKEN, or unset it to only read", w.retry.server)
		} else if err != nil {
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
	return w.fetch(ctx, request{method: method, path: route, header: fresh()}, maxAnswerSize)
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
	if errors.Is(err, fs.ErrNotExist) {
		return nil, false, nil
	} else if errors.Is(err, errRefused) {
		return nil, true, nil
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
	w.client.CloseIdleConnections()
	return nil
}
