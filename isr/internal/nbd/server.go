// Package nbd serves one disk over the Network Block Device protocol, to any
// number of connections, each with many requests in flight.
package nbd

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"syscall"
	"time"
)

// Device is the disk behind the server. Its methods are called concurrently,
// and only with ranges inside the disk. An error that wraps syscall.ENOSPC
// reaches the client as such; any other is an I/O error.
type Device interface {
	Size() int64

	// The Try methods do their work only if that needs no waiting, and report
	// whether they did. The server calls them on the connection's own
	// goroutine, which saves a hand-over and lets replies share a system call.
	TryRead(p []byte, offset int64) bool
	TryWrite(p []byte, offset int64) bool
	TryFlush() bool

	Read(ctx context.Context, p []byte, offset int64) error
	Write(ctx context.Context, p []byte, offset int64) error
	// Zero serves both TRIM and WRITE_ZEROES.
	Zero(ctx context.Context, offset, length int64) error
	// Flush covers the finished writes of every connection.
	Flush(ctx context.Context) error
	// Extents describes the range from its start, until yield returns false.
	Extents(ctx context.Context, offset, length int64, yield func(length int64, zero bool) bool) error
}

// Provisioner is a Device that can run out of room.
type Provisioner interface {
	// Provision follows a Zero with NO_HOLE: a write to the range must then find room.
	Provision(ctx context.Context, offset, length int64) error
}

// Serve answers the listener's clients until ctx ends. It then closes the
// listener and all connections, and returns once the device is no longer in
// use. The device is the default export, and also answers to name.
func Serve(ctx context.Context, listener net.Listener, name string, device Device) error {
	var connections sync.WaitGroup
	defer connections.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer listener.Close()
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	for {
		socket, err := listener.Accept()
		switch {
		case err == nil:
			connections.Go(func() { serveConnection(ctx, socket, name, device) })
		case errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE):
			time.Sleep(100 * time.Millisecond) // until another client leaves
		case errors.Is(err, net.ErrClosed):
			return nil
		default:
			return fmt.Errorf("accepting an NBD client: %w", err)
		}
	}
}

// serveConnection reports no error: a client that breaks the protocol or goes
// away loses only its own connection.
func serveConnection(ctx context.Context, socket net.Conn, name string, device Device) {
	defer socket.Close()
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
	if local, ok := socket.(*net.UnixConn); ok {
		enlargeSendBuffer(local)
	}
	in := bufio.NewReaderSize(socket, inlineLimit+requestSize)
	greeting := handshake{in: in, out: socket, name: name, size: device.Size()}
	if terms, err := greeting.run(); err == nil {
		newConnection(socket, in, device, terms).run(ctx)
	}
}

// enlargeSendBuffer lets a large reply go out in one piece. Only root may pass
// the system's limit, and a small buffer is merely slower.
func enlargeSendBuffer(socket *net.UnixConn) {
	const size = 1 << 20
	raw, err := socket.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) {
		if syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_SNDBUFFORCE, size) != nil {
			_ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_SNDBUF, size)
		}
	})
}
