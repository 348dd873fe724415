// Package testserver puts stores behind URLs on the loopback address, for tests.
package testserver

import (
	"context"
	"net"
	"testing"

	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/isr/server"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Own is our server in the test's process. It stops with the test.
type Own struct {
	URL string

	t       testing.TB
	dir     string
	address string
	options server.Options
	stop    func()
}

// Serve offers a folder.
func Serve(t testing.TB, dir string, options server.Options) *Own {
	t.Helper()
	o := &Own{t: t, dir: dir, address: "127.0.0.1:0", options: options}
	o.Start()
	t.Cleanup(o.Stop)
	return o
}

// Start starts it again after Stop, on the same port.
func (o *Own) Start() {
	o.t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error, 1)
	s, err := server.Open(ctx, o.dir, o.options)
	must(o.t, err)
	listener, err := net.Listen("tcp", o.address)
	must(o.t, err)
	o.address = listener.Addr().String()
	if o.URL = "http://" + o.address; o.options.TLS != nil {
		o.URL = "https://" + o.address
	}
	go func() { served <- s.Serve(ctx, listener) }()
	o.stop = func() {
		cancel()
		must(o.t, testenv.Receive(o.t, served))
		must(o.t, s.Close())
	}
}

// Stop ends it.
func (o *Own) Stop() {
	if stop := o.stop; stop != nil {
		o.stop = nil
		stop()
	}
}
