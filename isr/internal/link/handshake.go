package link

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"golang.org/x/crypto/argon2"

	"github.com/transpart/transpart/internal/base/wait"
)

const (
	// greeting is all that the listener says in the clear, with a salt after it.
	greeting = "TransPart migration 1\n"
	saltSize = 16

	handshakeTime = time.Minute
	// mostHandshakes bounds what strangers can make a listener hold.
	mostHandshakes = 64
)

var (
	// ErrWrongPassphrase says that the two ends derived different keys.
	ErrWrongPassphrase = errors.New("the two PCs were given different passphrases")
	// ErrNotAReceiver says that something else answers at the address.
	ErrNotAReceiver = errors.New("what listens there is not this version of `transpart receive`")
)

// keys are the two ends' identities, which both derive from the passphrase.
type keys struct{ dialer, listener ed25519.PrivateKey }

// deriveKeys uses the second of RFC 9106's recommended settings for Argon2id.
func deriveKeys(passphrase, salt []byte) keys {
	seeds := argon2.IDKey(passphrase, append([]byte(greeting), salt...), 3, 64<<10, 4, 2*ed25519.SeedSize)
	return keys{ed25519.NewKeyFromSeed(seeds[:ed25519.SeedSize]), ed25519.NewKeyFromSeed(seeds[ed25519.SeedSize:])}
}

// tlsConfig accepts the peer by its key alone: no name, date or issuer counts.
func tlsConfig(own, peer ed25519.PrivateKey) (*tls.Config, error) {
	template := &x509.Certificate{}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, own.Public(), own)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion:                  tls.VersionTLS13,
		Certificates:                []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: own}},
		ClientAuth:                  tls.RequireAnyClientCert,
		InsecureSkipVerify:          true,
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 || !peer.Public().(ed25519.PublicKey).Equal(state.PeerCertificates[0].PublicKey) {
				return ErrWrongPassphrase
			}
			return nil
		},
	}, nil
}

// Dialer makes one connection after another to the same address.
type Dialer struct {
	Address    string
	Passphrase []byte

	salt []byte
	keys keys
}

// Dial returns once both ends have proved that they know the passphrase.
func (d *Dialer) Dial(ctx context.Context) (*Conn, error) {
	raw, err := (&net.Dialer{Timeout: silence}).DialContext(ctx, "tcp", d.Address)
	if err != nil {
		return nil, err
	}
	return secure(ctx, raw, func() (*tls.Conn, error) {
		hello := make([]byte, len(greeting)+saltSize)
		_ = raw.SetReadDeadline(time.Now().Add(silence)) // the read reports a closed connection
		if n, err := io.ReadFull(raw, hello); n == 0 {
			return nil, fmt.Errorf("no greeting: %w", err)
		} else if err != nil || !bytes.HasPrefix(hello, []byte(greeting)) {
			return nil, ErrNotAReceiver
		}
		if salt := hello[len(greeting):]; !bytes.Equal(salt, d.salt) {
			d.salt, d.keys = salt, deriveKeys(d.Passphrase, salt)
		}
		config, err := tlsConfig(d.keys.dialer, d.keys.listener)
		return tls.Server(raw, config), err
	})
}

// secure runs the handshake, and closes raw if it fails.
func secure(ctx context.Context, raw net.Conn, greet func() (*tls.Conn, error)) (*Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTime)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { raw.Close() })
	secured, err := greet()
	if err == nil {
		err = errors.Join(raw.SetReadDeadline(time.Time{}), secured.Handshake())
	}
	if !stop() {
		return nil, context.Cause(ctx)
	}
	if err == nil {
		return newConn(secured, raw), nil
	}
	raw.Close()
	// This alert is the other end's word for the same refusal.
	if remote := new(net.OpError); errors.As(err, &remote) && remote.Op == "remote error" && remote.Err.Error() == "tls: bad certificate" {
		return nil, ErrWrongPassphrase
	}
	return nil, err
}

// Listener accepts those who know its passphrase.
type Listener struct {
	listener net.Listener
	accepted chan *Conn
	stop     context.CancelFunc
	workers  sync.WaitGroup
}

// Listen starts listening. It calls refused, from any goroutine, for each
// peer with another passphrase.
func Listen(address string, passphrase []byte, refused func(net.Addr)) (*Listener, error) {
	salt := []byte(rand.Text()[:saltSize])
	keys := deriveKeys(passphrase, salt)
	config, err := tlsConfig(keys.listener, keys.dialer)
	if err != nil {
		return nil, err
	}
	l := &Listener{accepted: make(chan *Conn)}
	if l.listener, err = net.Listen("tcp", address); err != nil {
		return nil, err
	}
	var ctx context.Context
	ctx, l.stop = context.WithCancel(context.Background())
	l.workers.Go(func() {
		l.acceptAll(ctx, func(raw net.Conn) {
			conn, err := secure(ctx, raw, func() (*tls.Conn, error) {
				_, err := raw.Write(append([]byte(greeting), salt...))
				return tls.Client(raw, config), err
			})
			if errors.Is(err, ErrWrongPassphrase) {
				refused(raw.RemoteAddr())
			}
			if err != nil {
				return
			}
			select {
			case l.accepted <- conn:
			case <-ctx.Done():
				conn.Close()
			}
		})
	})
	return l, nil
}

func (l *Listener) acceptAll(ctx context.Context, handle func(net.Conn)) {
	places := make(chan struct{}, mostHandshakes)
	for ctx.Err() == nil {
		raw, err := l.listener.Accept()
		if err != nil {
			_ = wait.Sleep(ctx, 100*time.Millisecond) // closed, or out of file descriptors for now
			continue
		}
		select {
		case places <- struct{}{}:
			l.workers.Go(func() {
				handle(raw)
				<-places
			})
		default:
			raw.Close()
		}
	}
}

// Accepted delivers the connections whose handshake succeeded.
func (l *Listener) Accepted() <-chan *Conn { return l.accepted }

// Addr is the address with the port that was chosen.
func (l *Listener) Addr() net.Addr { return l.listener.Addr() }

// Close stops listening. Connections that were delivered stay open.
func (l *Listener) Close() {
	l.stop()
	l.listener.Close()
	l.workers.Wait()
}
