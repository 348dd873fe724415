// Package server offers a store over HTTP, and is the tracker and seed of the
// PCs that share it. It moves encrypted objects, and
// never has the passphrase.
package server

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/netutil"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/tracker"
)

// The limits that zero Options stand for.
const (
	defaultTimeout        = 2 * time.Minute
	defaultMaxConnections = 4096
	defaultHalfLife       = 7 * 24 * time.Hour
)

const (
	headerTimeout = 10 * time.Second
	idleTimeout   = 30 * time.Second
	// shutdownGrace is how long running requests get at the end.
	shutdownGrace = 5 * time.Second
	// maxUploads bounds the objects that are in memory at once.
	maxUploads = 8
)

// Options say what a server permits. The zero value only lets clients read.
type Options struct {
	// Token, if set, lets those who know it write.
	Token string
	// TLS, if set, makes it HTTPS.
	TLS *tls.Config
	// MaxUpload bounds an object that is written. The default is the largest that a store has.
	MaxUpload int64
	// Timeout bounds one request with its answer. The default is two minutes.
	Timeout time.Duration
	// MaxConnections is how many are open at once; more wait. The default is 4096.
	MaxConnections int
	// State, if set, is a folder in which the counts of requests outlive the server.
	State string
	// HalfLife is the age at which a request counts half. The default is a week.
	HalfLife time.Duration
	// Boot, if set, is a folder from `transpart netboot`, which is offered under /boot/.
	Boot string
	// Proxies, if set, has the reverse proxies on other machines. Through them, as
	// through one on this machine, a PC's word for its address in a swarm is taken.
	Proxies interface{ Contains(netip.Addr) bool }
	// Log gets the failures that are the server's own. The default is the standard logger.
	Log *log.Logger
}

// Server offers one store.
type Server struct {
	options  Options
	medium   backend.Medium
	metrics  *metrics
	uploads  chan struct{}
	leases   leases
	tracker  tracker.Tracker
	requests requests
}

// Open prepares to serve a folder or a stick. With a token the folder may be
// missing or empty, for a client to make a store in.
func Open(ctx context.Context, location string, options Options) (*Server, error) {
	if strings.Contains(location, "://") {
		return nil, fmt.Errorf("%s is served already: give a folder or a stick", backend.Redact(location))
	}
	if err := checkBoot(options.Boot); err != nil {
		return nil, err
	}
	medium, err := backend.Open(ctx, location, "")
	if err != nil {
		return nil, err
	}
	options.MaxUpload = min(cmp.Or(options.MaxUpload, backend.MaxObjectSize), backend.MaxObjectSize)
	options.Timeout = cmp.Or(options.Timeout, defaultTimeout)
	options.MaxConnections = cmp.Or(options.MaxConnections, defaultMaxConnections)
	options.HalfLife = cmp.Or(options.HalfLife, defaultHalfLife)
	options.Log = cmp.Or(options.Log, log.Default())
	s := &Server{options: options, medium: medium, uploads: make(chan struct{}, maxUploads)}
	s.metrics = newMetrics(s)
	if err := s.checkStore(ctx, location); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	if err := s.loadRequests(ctx); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	medium.Pin(backend.ServedPin)
	return s, nil
}

func (s *Server) checkStore(ctx context.Context, location string) error {
	if traits, _ := s.medium.Traits(ctx); s.options.Token != "" && !traits.Writable {
		return fmt.Errorf("%s is %w, so a token is of no use: check its permissions, or serve it without one", location, backend.ErrReadOnly)
	}
	for _, name := range []string{backend.Keys, backend.Head} {
		if _, err := s.medium.Read(ctx, name); errors.Is(err, fs.ErrPermission) {
			return fmt.Errorf("%w: serve it as another user, or open the store to this one, as with `chmod -R go+rX %s`", err, location)
		}
	}
	_, err := s.medium.Read(ctx, backend.Keys)
	if err != nil {
		_, err = s.medium.Read(ctx, backend.Keys+backend.CopySuffix)
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if s.options.Token == "" {
		return fmt.Errorf("there is no store at %s: check the location, make one with `transpart import`, or give a token so that one can be pushed here", location)
	}
	present, err := s.medium.List(ctx, "")
	if err != nil {
		return err
	}
	for _, object := range present {
		if object.Name != "lost+found" && object.Name != backend.Keys+backend.TempSuffix {
			return fmt.Errorf("there is no store at %s, and it holds other files, such as %s: choose a new or empty folder", location, object.Name)
		}
	}
	return os.MkdirAll(s.medium.Dir, 0o777)
}

// Close releases the store. Call it after Serve has returned.
func (s *Server) Close() error {
	return errors.Join(s.requests.save(context.Background()), s.medium.Close(), s.medium.Release())
}

// Serve answers requests until ctx ends, and closes the listener.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	listener = netutil.LimitListener(s.metrics.count(listener), s.options.MaxConnections)
	if s.options.TLS != nil {
		listener = tls.NewListener(listener, s.options.TLS)
	}
	ctx, cancel := context.WithCancel(ctx)
	var saver sync.WaitGroup
	saver.Go(func() { s.keepRequests(ctx) })
	defer saver.Wait()
	defer cancel()
	web := &http.Server{
		Handler: s.routes(), ErrorLog: s.options.Log, MaxHeaderBytes: 16 << 10,
		ReadHeaderTimeout: min(headerTimeout, s.options.Timeout), IdleTimeout: idleTimeout,
		ReadTimeout: s.options.Timeout, WriteTimeout: s.options.Timeout,
		BaseContext: func(net.Listener) context.Context { return ctx },
	}
	served := make(chan error, 1)
	go func() { served <- web.Serve(listener) }()
	select {
	case err := <-served:
		return errors.Join(err, web.Close())
	case <-ctx.Done():
	}
	grace, stop := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer stop()
	if web.Shutdown(grace) != nil {
		_ = web.Close() // clients repeat what was cut off
	}
	if err := <-served; !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// A handler's error becomes the answer.
type handler func(http.ResponseWriter, *http.Request) error

func (s *Server) routes() http.Handler {
	mux := http.NewServeMux()
	route := func(pattern, label string, h handler) {
		mux.Handle(pattern, s.metrics.observe(label, func(w http.ResponseWriter, r *http.Request) {
			if err := h(w, r); err != nil {
				s.fail(w, r, err)
			}
		}))
	}
	route("GET /{name...}", "object", named(s.get))
	route("PUT /{name...}", "object", s.guarded(named(s.put)))
	route("DELETE /{name...}", "object", s.guarded(s.remove))
	route("GET /"+backend.Locks+"/{lock}", "lock", named(s.holder))
	route("POST /"+backend.Locks+"/{lock}", "lock", s.guarded(named(s.lock)))
	route("GET /"+backend.RouteList+"{folder...}", "list", s.list)
	route("GET /"+backend.RouteAbout, "about", s.about)
	route("GET /"+backend.RouteRequests, "requests", s.listRequests)
	route("POST /"+backend.RouteRequests+"/{tag}", "requests", s.countRequest)
	route("GET /"+backend.RouteAnnounce, "announce", s.announce)
	route("POST /"+backend.RouteClaim, "claim", s.claim)
	route("GET /boot/{file...}", "boot", s.boot)
	mux.Handle("GET /metrics", s.metrics.handler())
	return echoFresh(mux)
}

// refusal is an error that is the client's to put right.
type refusal struct {
	status int
	reason string
}

func (r refusal) Error() string { return r.reason }

func (s *Server) guarded(next handler) handler {
	want := sha256.Sum256([]byte(s.options.Token))
	return func(w http.ResponseWriter, r *http.Request) error {
		if s.options.Token == "" {
			return refusal{http.StatusForbidden, "this server is read-only, since it was started without a token"}
		}
		token, offered := offeredToken(r)
		if got := sha256.Sum256([]byte(token)); !offered || subtle.ConstantTimeCompare(got[:], want[:]) != 1 {
			w.Header().Set("WWW-Authenticate", "Bearer")
			return refusal{http.StatusUnauthorized, "the token is missing or wrong"}
		}
		return next(w, r)
	}
}

// about also lets a client try its token.
func (s *Server) about(w http.ResponseWriter, r *http.Request) error {
	answer := func(w http.ResponseWriter, _ *http.Request) error {
		s.tellFree(w)
		return sendJSON(w, backend.About{Product: backend.Product, TakesWrites: s.options.Token != ""})
	}
	if _, offered := offeredToken(r); offered {
		answer = s.guarded(answer)
	}
	return answer(w, r)
}

func sendJSON[T any](w http.ResponseWriter, value T) error {
	text, err := json.Marshal(value)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_, _ = w.Write(append(text, '\n')) // a client that has gone needs no answer
	return nil
}
