// Package socket makes unix sockets that only their owner can use, and that
// appear only when they take connections.
package socket

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// Check says why Listen would refuse a path. It removes a socket that a killed
// process left there, so that nobody takes that for a sign of readiness.
func Check(path string) error {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		if _, err := os.Stat(filepath.Dir(path)); err != nil {
			return fmt.Errorf("cannot make the socket %s: %w; name a path in a folder that exists", path, err)
		}
		return nil
	case err != nil:
		return fmt.Errorf("cannot make the socket %s: %w", path, err)
	case info.Mode().Type() != fs.ModeSocket:
		return fmt.Errorf("%s exists and is not a socket: name another path", path)
	}
	connection, err := Dial(context.Background(), path)
	if errors.Is(err, syscall.ECONNREFUSED) {
		return os.Remove(path)
	}
	if err == nil {
		_ = connection.Close()
	}
	return fmt.Errorf("another program is using the socket %s: stop it, or name another path", path)
}

// Listen makes the socket. Closing the listener removes it.
func Listen(path string) (net.Listener, error) {
	if err := Check(path); err != nil {
		return nil, err
	}
	l, err := listen(path)
	if err != nil {
		return nil, fmt.Errorf("cannot make the socket %s: %w; name a path in a folder that you can write to", path, err)
	}
	return l, nil
}

func listen(path string) (net.Listener, error) {
	folder, err := unix.Open(filepath.Dir(path), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(folder)
	hidden := shortPath(folder) + "/." + rand.Text()
	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: hidden})
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	l.SetUnlinkOnClose(false)
	defer os.Remove(hidden)
	if err = os.Chmod(hidden, 0o600); err == nil {
		err = unix.Link(hidden, path) // unlike a rename, it never replaces a rival's socket
	}
	if err != nil {
		_ = l.Close()
		return nil, err
	}
	return &listener{UnixListener: l, path: path}, nil
}

// shortPath names an open file within the 107 bytes of a socket's address.
func shortPath(fd int) string { return fmt.Sprintf("/proc/self/fd/%d", fd) }

type listener struct {
	*net.UnixListener
	path   string
	remove sync.Once
}

func (l *listener) Close() error {
	l.remove.Do(func() { _ = os.Remove(l.path) })
	return l.UnixListener.Close()
}

// Dial connects to a socket, however long its path.
func Dial(ctx context.Context, path string) (net.Conn, error) {
	file, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(file)
	connection, err := new(net.Dialer).DialContext(ctx, "unix", shortPath(file))
	return connection, errors.Unwrap(err)
}
