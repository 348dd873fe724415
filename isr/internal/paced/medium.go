package paced

import (
	"context"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// latency is what each request costs beside its bytes.
const latency = 500 * time.Microsecond

// medium is flash memory that does one thing at a time. It lives in RAM, so
// that the machine's own disk adds nothing.
type medium struct {
	file          *os.File
	size          int64
	rate          atomic.Pointer[Rate]
	read, written atomic.Int64

	mutex sync.Mutex
	idle  time.Time // when the requests so far will be done
}

func newMedium(size int64) (*medium, error) {
	fd, err := unix.MemfdCreate("paced", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	m := &medium{file: os.NewFile(uintptr(fd), "paced"), size: size}
	m.rate.Store(&Rate{})
	return m, m.file.Truncate(size)
}

// take runs a request, and returns when the real medium would have finished it.
func (m *medium) take(bytes int, megabytesPerSecond int64, request func() error) error {
	if megabytesPerSecond == 0 {
		return request()
	}
	m.mutex.Lock()
	if now := time.Now(); m.idle.Before(now) {
		m.idle = now
	}
	m.idle = m.idle.Add(latency + time.Duration(bytes)*time.Microsecond/time.Duration(megabytesPerSecond))
	done := m.idle
	m.mutex.Unlock()
	err := request()
	// Go's timers are coarser than a request.
	for left := time.Until(done); left > 0; left = time.Until(done) {
		_ = unix.Nanosleep(new(unix.NsecToTimespec(int64(left))), nil)
	}
	return err
}

func (m *medium) Size() int64                 { return m.size }
func (m *medium) TryRead([]byte, int64) bool  { return false }
func (m *medium) TryWrite([]byte, int64) bool { return false }
func (m *medium) TryFlush() bool              { return false }

func (m *medium) Read(_ context.Context, p []byte, offset int64) error {
	m.read.Add(int64(len(p)))
	return m.take(len(p), m.rate.Load().Read, func() error {
		_, err := m.file.ReadAt(p, offset)
		return err
	})
}

func (m *medium) Write(_ context.Context, p []byte, offset int64) error {
	m.written.Add(int64(len(p)))
	return m.take(len(p), m.rate.Load().Write, func() error {
		_, err := m.file.WriteAt(p, offset)
		return err
	})
}

func (m *medium) Zero(_ context.Context, offset, length int64) error {
	return m.take(int(length), m.rate.Load().Write, func() error {
		return unix.Fallocate(int(m.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
	})
}

func (m *medium) Flush(context.Context) error {
	return m.take(0, m.rate.Load().Write, func() error { return nil })
}

func (m *medium) Extents(_ context.Context, _, length int64, yield func(int64, bool) bool) error {
	yield(length, false)
	return nil
}
