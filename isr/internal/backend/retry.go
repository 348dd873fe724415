package backend

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"sync/atomic"
	"time"
)

// ErrUnreachable means that a server kept failing for as long as it was tried.
var ErrUnreachable = errors.New("cannot be reached")

// Patience says how long a failing server is tried.
type Patience struct {
	// First applies until the server has answered once: the URL may be mistyped.
	First time.Duration
	// Later applies from then on, and outlasts a restart of the server.
	Later time.Duration
	// Stall is how long a connection may carry nothing.
	Stall time.Duration
}

// DefaultPatience is that of every command.
func DefaultPatience() Patience {
	return Patience{First: 5 * time.Second, Later: time.Minute, Stall: 20 * time.Second}
}

// passing marks a failure that may be gone at the next try. It hides its cause
// from errors.Is, so that a broken connection never reads as a cut-off object.
type passing struct {
	cause error
	after time.Duration // what the server asked for, if anything
}

func (p passing) Error() string { return p.cause.Error() }

// onTheWire classifies an error of the network.
func onTheWire(err error) error {
	var certificate *tls.CertificateVerificationError
	switch {
	case err == nil:
		return nil
	case errors.As(err, &certificate):
		return fmt.Errorf("%w: check the host name and the clock, or name the signer's certificate in SSL_CERT_FILE", err)
	case errors.Is(err, http.ErrSchemeMismatch):
		return fmt.Errorf("%w: start the URL with http://", err)
	}
	return passing{cause: err}
}

func isPassingStatus(code int) bool {
	return code == http.StatusRequestTimeout || code == http.StatusTooManyRequests ||
		code >= 500 && code != http.StatusNotImplemented && code != http.StatusInsufficientStorage
}

// retrier repeats the calls to one server.
type retrier struct {
	server   string
	patience Patience
	answered atomic.Bool
}

// do runs call until its result is not a passing failure. The pauses are
// random, so that a room of PCs does not come back all at once.
func (r *retrier) do(ctx context.Context, call func() error) error {
	began := time.Now()
	for pause := 40 * time.Millisecond; ; pause = min(2*pause, 2*time.Second) {
		err := call()
		if err != nil && ctx.Err() != nil {
			return context.Cause(ctx)
		}
		failure, again := errors.AsType[passing](err)
		if !again {
			r.answered.Store(true)
			return err
		}
		limit := r.patience.First
		if r.answered.Load() {
			limit = r.patience.Later
		}
		left := limit - time.Since(began)
		if left <= 0 {
			return fmt.Errorf("%s %w (%s): check the URL, the network and the server, then try again", r.server, ErrUnreachable, failure.Error())
		}
		if err := Sleep(ctx, min(max(pause/2+rand.N(pause), failure.after), left)); err != nil {
			return err
		}
	}
}

func newTransport(stall time.Duration) *http.Transport {
	dialer := &net.Dialer{Timeout: stall}
	return &http.Transport{
		Proxy: http.ProxyFromEnvironment,
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := dialer.DialContext(ctx, network, address)
			if err != nil {
				return nil, err
			}
			return watchedConn{conn, stall}, nil
		},
		DisableCompression:  true,
		MaxIdleConnsPerHost: 16,
		IdleConnTimeout:     stall / 2,
	}
}

// watchedConn fails once nothing has moved for a while, however long a slow
// transfer takes as a whole.
type watchedConn struct {
	net.Conn
	stall time.Duration
}

func (c watchedConn) Read(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.stall))
	return c.Conn.Read(p)
}

func (c watchedConn) Write(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.stall))
	return c.Conn.Write(p)
}

// unpinned is the part of Backend that only a local medium has a use for.
type unpinned struct{}

func (unpinned) Pin(uint32)          {}
func (unpinned) Pinned(uint32) bool  { return false }
func (unpinned) Free() (int64, bool) { return 0, false }
