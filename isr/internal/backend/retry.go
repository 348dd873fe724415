package backend

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"strconv"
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

// busy is the failure for a passing status. Retry-After is in seconds, or a date by the server's clock.
func busy(answer string, header http.Header) passing {
	var after time.Duration
	if seconds, err := strconv.ParseUint(header.Get("Retry-After"), 10, 31); err == nil {
		after = time.Duration(seconds) * time.Second
	} else if then, err := http.ParseTime(header.Get("Retry-After")); err == nil {
		after = time.Until(then)
		if now, err := http.ParseTime(header.Get("Date")); err == nil {
			after = then.Sub(now)
		}
	}
	if after > 0 {
		answer += fmt.Sprintf("; it asks for a wait of %.0f s", after.Seconds())
	}
	return passing{errors.New(answer), after}
}

// onTheWire classifies an error of the network.
func onTheWire(err error) error {
	if failure, ok := errors.AsType[passing](err); ok {
		return failure
	}
	var certificate *tls.CertificateVerificationError
	record, notTLS := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case err == nil:
		return nil
	case errors.As(err, &certificate):
		return fmt.Errorf("%w: check the host name and the clock, or name the signer's certificate in SSL_CERT_FILE", err)
	case errors.Is(err, http.ErrSchemeMismatch), notTLS && string(record.RecordHeader[:]) == "HTTP/":
		return fmt.Errorf("%w: start the URL with http://", http.ErrSchemeMismatch)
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
	down     atomic.Bool // it has been given up, and has not answered since
}

// do runs call until its result is not a passing failure. The pauses are
// random, so that a room of PCs does not come back all at once.
func (r *retrier) do(ctx context.Context, call func() error) error {
	var spent time.Duration
	for pause := 40 * time.Millisecond; ; pause = min(2*pause, 2*time.Second) {
		began := time.Now()
		err := call()
		// A longer try was moving data, or this process was stopped: neither is the server's failure.
		spent += min(time.Since(began), r.patience.Stall)
		if err != nil && ctx.Err() != nil {
			return context.Cause(ctx)
		}
		failure, again := errors.AsType[passing](err)
		if !again || failure.after > 0 { // a server that names a time is there
			r.answered.Store(true)
		}
		if !again {
			r.down.Store(false)
			return err
		}
		limit := r.patience.First
		if r.answered.Load() {
			limit = r.patience.Later
		}
		left := limit - spent
		if left <= 0 {
			r.down.Store(true)
			return fmt.Errorf("%s %w (%s): check the URL, the network and the server, then try again", r.server, ErrUnreachable, failure.Error())
		}
		wait := min(max(failure.after, 0)+pause/2+rand.N(pause), left)
		spent += wait
		if err := Sleep(ctx, wait); err != nil {
			return err
		}
	}
}

// briefly is do for deletions. Those that clear up after a failure are not
// worth a second wait for a server that has just been given up.
func (r *retrier) briefly(ctx context.Context, call func(context.Context) error) error {
	if r.down.Load() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, r.patience.First, fmt.Errorf("%s still %w", r.server, ErrUnreachable))
		defer cancel()
	}
	return r.do(ctx, func() error { return call(ctx) })
}

// dialer makes the connections to one server.
type dialer struct {
	stall time.Duration
	from  netip.Addr                  // if valid, the address of this PC to try first
	last  atomic.Pointer[net.TCPAddr] // this PC's end of the latest connection
}

// boundTimeout is how soon it shows that a server has no route back to an address.
const boundTimeout = 2 * time.Second

func (d *dialer) dial(ctx context.Context, network, address string) (conn net.Conn, err error) {
	if d.from.IsValid() {
		bound := net.Dialer{Timeout: boundTimeout, LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(d.from, 0))}
		conn, _ = bound.DialContext(ctx, network, address)
	}
	if conn == nil {
		if conn, err = (&net.Dialer{Timeout: d.stall}).DialContext(ctx, network, address); err != nil {
			return nil, err
		}
	}
	d.last.Store(conn.LocalAddr().(*net.TCPAddr))
	return watchedConn{conn, d.stall}, nil
}

func (d *dialer) transport() *http.Transport {
	return &http.Transport{
		Proxy: http.ProxyFromEnvironment, DialContext: d.dial,
		DisableCompression: true, MaxIdleConnsPerHost: 16, IdleConnTimeout: d.stall / 2,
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
