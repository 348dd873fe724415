package link

import (
	"bytes"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/testing/testenv"
)

func listen(t *testing.T, refused func(net.Addr)) *Listener {
	t.Helper()
	listener, err := Listen("127.0.0.1:0", []byte("right"), refused)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(listener.Close)
	return listener
}

func connect(t *testing.T, listener *Listener, address string) (dialed, accepted *Conn) {
	t.Helper()
	dialed, err := (&Dialer{Address: address, Passphrase: []byte("right")}).Dial(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	accepted = testenv.Receive(t, listener.Accepted())
	t.Cleanup(dialed.Close)
	t.Cleanup(accepted.Close)
	return dialed, accepted
}

// serveOnce hands the first connection to a new address to serve.
func serveOnce(t *testing.T, serve func(net.Conn)) (address string, done <-chan struct{}) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	served := make(chan struct{})
	go func() {
		defer close(served)
		if conn, err := listener.Accept(); err == nil {
			serve(conn)
			conn.Close()
		}
	}()
	return listener.Addr().String(), served
}

func TestMessagesArriveAndAreNotReadableOnTheWire(t *testing.T) {
	listener := listen(t, nil)
	var wire bytes.Buffer
	address, done := serveOnce(t, func(near net.Conn) {
		far, err := net.Dial("tcp", listener.Addr().String())
		if err != nil {
			return
		}
		defer far.Close()
		go func() { _, _ = io.Copy(near, far) }()
		_, _ = io.Copy(io.MultiWriter(&wire, far), near)
	})
	dialed, accepted := connect(t, listener, address)
	secret := []byte(rand.Text())
	for i, payload := range [][]byte{secret, nil, bytes.Repeat([]byte("packs well "), 100_000)} {
		if err := dialed.SendBulk(t.Context(), Kind(i+1), payload); err != nil {
			t.Fatal(err)
		}
		if kind, got, err := accepted.Receive(); err != nil || kind != Kind(i+1) || !bytes.Equal(got, payload) {
			t.Fatalf("message %d: kind %d, %d bytes, %v", i, kind, len(got), err)
		}
	}
	dialed.Close()
	if _, _, err := accepted.Receive(); !errors.Is(err, ErrBroken) {
		t.Errorf("after a close: %v", err)
	}
	if testenv.Receive(t, done); bytes.Contains(wire.Bytes(), secret) || wire.Len() == 0 || wire.Len() > 20_000 {
		t.Errorf("%d bytes crossed the wire, which should be few and hide the secret", wire.Len())
	}
}

func TestWrongPassphraseIsRefusedAndTheListenerGoesOn(t *testing.T) {
	refused := make(chan net.Addr, 1)
	listener := listen(t, func(peer net.Addr) { refused <- peer })
	if _, err := (&Dialer{Address: listener.Addr().String(), Passphrase: []byte("wrong")}).Dial(t.Context()); !errors.Is(err, ErrWrongPassphrase) {
		t.Fatalf("got %v", err)
	}
	testenv.Receive(t, refused)
	connect(t, listener, listener.Addr().String())
}

func TestDialerRefusesAListenerWithoutThePassphrase(t *testing.T) {
	address, _ := serveOnce(t, func(raw net.Conn) {
		salt := make([]byte, saltSize)
		keys := deriveKeys([]byte("wrong"), salt)
		config, _ := tlsConfig(keys.listener, keys.dialer)
		config.VerifyConnection = nil // it takes anyone
		_, _ = raw.Write(append([]byte(greeting), salt...))
		_, _ = io.Copy(io.Discard, tls.Client(raw, config))
	})
	if _, err := (&Dialer{Address: address, Passphrase: []byte("right")}).Dial(t.Context()); !errors.Is(err, ErrWrongPassphrase) {
		t.Errorf("got %v", err)
	}
	address, _ = serveOnce(t, func(raw net.Conn) { _, _ = io.WriteString(raw, "SSH-2.0-OpenSSH\r\n") })
	if _, err := (&Dialer{Address: address}).Dial(t.Context()); !errors.Is(err, ErrNotAReceiver) {
		t.Errorf("got %v", err)
	}
}

func TestLimitHolds(t *testing.T) {
	listener := listen(t, nil)
	dialed, accepted := connect(t, listener, listener.Addr().String())
	go func() { _, _, _ = dialed.Receive() }()
	go func() {
		for err := error(nil); err == nil; {
			_, _, err = accepted.Receive()
		}
	}()
	dialed.Limit(4 << 20)
	payload := make([]byte, 64<<10)
	rand.Read(payload)
	began := time.Now()
	for range 16 {
		if err := errors.Join(dialed.SendBulk(t.Context(), 1, payload), dialed.SendUrgent(t.Context(), 1, payload)); err != nil {
			t.Fatal(err)
		}
	}
	if took := time.Since(began); took < 450*time.Millisecond {
		t.Errorf("2 MiB at 4 MiB/s took only %v", took)
	}
}

func FuzzReceive(f *testing.F) {
	f.Add(encode(nil, 1, []byte("short")))
	f.Add(encode(nil, 2|bulkFlag, make([]byte, 5000)))
	f.Add(encode(nil, heartbeat, []byte{7: 9}))
	f.Add([]byte{1, 0xff, 0xff, 0xff, 0xff})
	f.Fuzz(func(t *testing.T, stream []byte) {
		raw, other := net.Pipe()
		defer other.Close()
		conn := newConn(struct {
			io.Reader
			io.Writer
		}{bytes.NewReader(stream), io.Discard}, raw)
		defer conn.Close()
		for {
			if _, payload, err := conn.Receive(); err != nil {
				return
			} else if len(payload) > MaxMessage {
				t.Fatalf("a message of %d bytes", len(payload))
			}
		}
	})
}
