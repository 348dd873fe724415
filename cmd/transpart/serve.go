package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
	"unicode"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/isr/server"
)

type labCommands struct {
	Serve   serveCommand   `cmd:"" help:"Offer a store over HTTP to a room of PCs. It needs no passphrase."`
	Preload preloadCommand `cmd:"" help:"Fill a cache with the chunks that the next sessions are likeliest to read."`
	Kiosk   kioskCommand   `cmd:"" help:"Print the transpart.toml that makes a stick start a parcel of a server."`
	Netboot netbootCommand `cmd:"" help:"Write the files with which PCs boot from the network, by PXE or iPXE, as kiosks."`
}

type serveCommand struct {
	Store          string        `required:"" env:"TRANSPART_STORE" placeholder:"STORE" help:"A folder, or a stick (device or image file)."`
	Listen         hostPort      `required:"" placeholder:"HOST:PORT" help:"Listen here. Leave HOST out for all addresses."`
	TokenFile      string        `placeholder:"FILE" help:"Let clients write if their TRANSPART_TOKEN is what this file holds. Without it the server is read-only."`
	TLSCert        string        `and:"tls" placeholder:"FILE" help:"Serve HTTPS with this certificate chain (PEM)."`
	TLSKey         string        `and:"tls" placeholder:"FILE" help:"The certificate's private key (PEM)."`
	Proxy          proxies       `placeholder:"ADDRESS" help:"A reverse proxy on another machine, or a network of them. Without this a swarm takes all PCs behind it for one."`
	Boot           string        `placeholder:"DIR" help:"Also offer what netboot wrote to this folder, under /boot/. It holds the reading key."`
	MaxUpload      bytesize.Size `default:"32M" help:"Refuse a written object that is larger."`
	Timeout        time.Duration `default:"2m" help:"End a request that takes longer."`
	MaxConnections int           `default:"4096" help:"Let further connections wait."`
	State          string        `env:"STATE_DIRECTORY" placeholder:"DIR" help:"Keep the counts of requests, which preload goes by, in this folder. Without it they start afresh with the server."`
	HalfLife       time.Duration `default:"168h" help:"Count a request half once it is this old."`
}

// hostPort is an address to listen on.
type hostPort string

// Validate is called by the parser.
func (a hostPort) Validate() error {
	_, port, err := net.SplitHostPort(string(a))
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil && a != "" {
		return fmt.Errorf("%q is not HOST:PORT: write it like 192.0.2.1:7300, or :7300 for all addresses", string(a))
	}
	return nil
}

type proxies []proxyAddress

// Contains is for server.Options.
func (p proxies) Contains(address netip.Addr) bool {
	return slices.ContainsFunc(p, func(proxy proxyAddress) bool { return proxy.Contains(address) })
}

// proxyAddress is an address or a network.
type proxyAddress struct{ netip.Prefix }

// UnmarshalText is called by the parser.
func (p *proxyAddress) UnmarshalText(text []byte) (err error) {
	if address, err := netip.ParseAddr(string(text)); err == nil {
		p.Prefix = netip.PrefixFrom(address.Unmap(), address.Unmap().BitLen())
		return nil
	}
	if p.Prefix, err = netip.ParsePrefix(string(text)); err != nil {
		return fmt.Errorf("%q is not an IP address: write it like 192.0.2.9, or 192.0.2.0/28 for a network", text)
	}
	return nil
}

// smallestUpload is a little more than a pack, below which no store can be written.
const smallestUpload = 5 << 20

// Validate is called by the parser.
func (c serveCommand) Validate() error {
	switch {
	case c.MaxUpload < smallestUpload:
		return fmt.Errorf("--max-upload is too small for a pack: give at least %v", bytesize.Size(smallestUpload))
	case c.Timeout <= 0:
		return errors.New("--timeout must be positive: give a time such as 2m")
	case c.HalfLife <= 0:
		return errors.New("--half-life must be positive: give a time such as 168h")
	case c.MaxConnections < 1:
		return errors.New("--max-connections must be at least 1")
	}
	return nil
}

func (c serveCommand) Run(ctx context.Context) (err error) {
	// SIGHUP ends other commands. A server gets it from a closed terminal or a renewed certificate.
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	signal.Ignore(syscall.SIGPIPE)
	lasting, stop := signal.NotifyContext(context.WithoutCancel(ctx), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	ctx = lasting

	if c.Listen == "" {
		return usageError{errors.New("--listen is empty: give HOST:PORT")}
	}
	options := server.Options{
		MaxUpload: int64(c.MaxUpload), Timeout: c.Timeout, MaxConnections: c.MaxConnections,
		Boot: c.Boot, Proxies: c.Proxy, State: c.State, HalfLife: c.HalfLife, Log: log.New(os.Stderr, "", 0),
	}
	if options.Token, err = readToken(c.TokenFile); err != nil {
		return err
	}
	scheme, mode := "http", "read-only"
	var certificate atomic.Pointer[tls.Certificate]
	if c.TLSCert != "" || c.TLSKey != "" {
		if err := c.loadCertificate(&certificate); err != nil {
			return err
		}
		scheme, options.TLS = "https", &tls.Config{
			GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return certificate.Load(), nil }, MinVersion: tls.VersionTLS12,
		}
	}
	s, err := server.Open(ctx, c.Store, options)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	listener, err := net.Listen("tcp", string(c.Listen))
	if err != nil {
		return fmt.Errorf("%w: give --listen a free port on an address of this machine", err)
	}
	if options.Token != "" {
		mode = "writable with the token"
		if options.TLS == nil && !listener.Addr().(*net.TCPAddr).IP.IsLoopback() {
			sayf("Without --tls-cert the token crosses the network in the clear, and whoever has it can delete the store.")
		}
	}
	sayf("Serving %s on %s://%s, %s.", c.Store, scheme, listener.Addr(), mode)
	served := make(chan error)
	go func() { served <- s.Serve(ctx, listener) }()
	for {
		select {
		case err := <-served:
			return err
		case <-hangups:
		}
		if options.TLS == nil {
			sayf("Still serving after SIGHUP. SIGTERM or Ctrl-C ends it.")
		} else if err := c.loadCertificate(&certificate); err != nil {
			sayf("Still serving with the old certificate: %v", err)
		} else {
			sayf("Read %s again.", c.TLSCert)
		}
	}
}

func (c serveCommand) loadCertificate(into *atomic.Pointer[tls.Certificate]) error {
	certificate, err := tls.LoadX509KeyPair(c.TLSCert, c.TLSKey)
	if err != nil {
		return fmt.Errorf("--tls-cert and --tls-key must be a certificate and its key, in PEM: %w", err)
	}
	into.Store(&certificate)
	return nil
}

func readToken(file string) (string, error) {
	if file == "" {
		return "", nil
	}
	text, err := os.ReadFile(file)
	if err != nil {
		return "", fmt.Errorf("--token-file: %w", err)
	}
	token := strings.TrimSpace(strings.TrimPrefix(string(text), "\ufeff"))
	if token == "" || strings.ContainsFunc(token, func(r rune) bool { return r > unicode.MaxASCII || !unicode.IsPrint(r) }) {
		return "", fmt.Errorf("%s must hold one line of ASCII: make a token with `head -c 24 /dev/urandom | base64`", file)
	}
	return token, nil
}
