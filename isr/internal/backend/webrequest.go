package backend

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"unicode"
)

const maxRedirects = 10

type request struct {
	method, path string
	header       http.Header
	body         []byte
	// authorized requests carry the token.
	authorized bool
}

// target is where a request goes first. Proxies may ignore Cache-Control, so
// what can change is asked for under a URL that none of them has seen.
func (w *Web) target(r request) *url.URL {
	path, query, _ := strings.Cut(r.path, "?")
	target := w.home.Load().JoinPath(path)
	signed := query == "" && target.RawQuery != "" // the user's query may allow no addition
	if r.method == http.MethodGet && !IsImmutable(path) && !signed {
		query = strings.TrimPrefix(query+"&"+FreshParameter+"="+rand.Text()[:16], "&")
	}
	if query != "" {
		target.RawQuery = query
	}
	return target
}

// trusts reports whether the token and the password may go to a URL.
func (w *Web) trusts(target *url.URL) bool {
	return strings.EqualFold(target.Hostname(), w.base.Hostname()) && (target.Scheme == "https" || w.base.Scheme == "http")
}

// errMoved means that a server sends a request on to where the token may not follow.
var errMoved = errors.New("redirected")

// send makes one try. It returns a response only if its status is a success.
// It follows redirects itself, since net/http would turn a write into a GET.
func (w *Web) send(ctx context.Context, r request) (*http.Response, error) {
	target := w.target(r)
	for range maxRedirects {
		response, err := w.exchange(ctx, r, target)
		if err != nil || response.StatusCode/100 == 2 {
			return response, err
		}
		next, err := response.Location()
		if err != nil || !repeatsElsewhere(r.method, response.StatusCode) {
			defer response.Body.Close()
			return nil, w.explain(r, response)
		}
		response.Body.Close()
		if r.authorized && !w.trusts(next) {
			next.RawQuery, next.Path, next.RawPath = "", strings.TrimSuffix(next.Path, r.path), ""
			return nil, fmt.Errorf("%s is %w to %s, and the token goes to no other host and never from https to http: if the store is there, give that URL",
				w.retry.server, errMoved, next.Redacted())
		}
		if next.RawQuery == "" {
			next.RawQuery = target.RawQuery
		}
		target = next
	}
	return nil, fmt.Errorf("%s %s was %w (redirected %d times): check the URL, and the server's redirects", r.method, w.where(r), errRefused, maxRedirects)
}

func repeatsElsewhere(method string, status int) bool {
	return status == http.StatusSeeOther && method == http.MethodGet ||
		slices.Contains([]int{http.StatusMovedPermanently, http.StatusFound, http.StatusTemporaryRedirect, http.StatusPermanentRedirect}, status)
}

func (w *Web) exchange(ctx context.Context, r request, target *url.URL) (*http.Response, error) {
	out, err := http.NewRequestWithContext(ctx, r.method, target.String(), bytes.NewReader(r.body))
	if err != nil {
		return nil, err
	}
	if r.header != nil {
		out.Header = r.header.Clone()
	}
	if !IsImmutable(r.path) {
		out.Header.Set("Cache-Control", "no-cache")
	}
	if password, _ := w.base.User.Password(); w.base.User != nil && w.trusts(target) {
		out.SetBasicAuth(w.base.User.Username(), password)
	}
	if r.authorized && w.base.User != nil {
		out.Header.Set(TokenHeader, w.token)
	} else if r.authorized {
		out.Header.Set("Authorization", "Bearer "+w.token)
	}
	response, err := w.transport.RoundTrip(out)
	if err != nil {
		return nil, onTheWire(err)
	}
	if free, err := strconv.ParseInt(response.Header.Get(FreeHeader), 10, 64); err == nil {
		w.free.Store(&free)
	}
	if echo := response.Header.Get(FreshHeader); echo != "" && echo != target.Query().Get(FreshParameter) {
		w.cached.Store(true)
	}
	return response, nil
}

// errRefused is a final answer that has no meaning of its own to a store.
var errRefused = errors.New("refused")

func (w *Web) where(r request) string {
	path, _, _ := strings.Cut(r.path, "?")
	return w.base.JoinPath(path).Redacted()
}

func (w *Web) explain(r request, response *http.Response) error {
	text, _ := io.ReadAll(io.LimitReader(response.Body, 300))
	answer := fmt.Sprintf("%d %s", response.StatusCode, http.StatusText(response.StatusCode))
	if line := strings.TrimSpace(string(text)); line != "" && !strings.ContainsFunc(line, func(r rune) bool { return r == '<' || !unicode.IsPrint(r) }) {
		answer += ": " + line
	}
	where, remedy := w.where(r), "check the URL, and what the server permits"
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
	case http.StatusRequestEntityTooLarge:
		remedy = "raise --max-upload, or the limit of a proxy in front (client_max_body_size in nginx)"
	case http.StatusUnauthorized:
		if strings.HasPrefix(strings.ToLower(response.Header.Get("WWW-Authenticate")), "basic") {
			remedy = "give the right user and password in the URL, as https://USER:PASSWORD@HOST"
		}
	}
	if isPassingStatus(response.StatusCode) {
		return busy(answer, response.Header)
	}
	err := fmt.Errorf("%s %s was %w (%s): %s", r.method, where, errRefused, answer, remedy)
	if response.StatusCode == http.StatusForbidden {
		return forbidden{err}
	}
	return err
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

func (w *Web) fetch(ctx context.Context, r request, limit int64) (data []byte, err error) {
	err = w.do(ctx, r, func(response *http.Response) (err error) {
		data, err = readBody(response.Body, response.ContentLength, limit, r.path)
		return err
	})
	return data, err
}
