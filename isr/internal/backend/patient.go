package backend

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// maxPromptFailures is how often a call may fail on a medium that is reported
// back at once. Such a medium was never away, and has a bad sector.
const maxPromptFailures = 3

// Patient waits for a medium that has been pulled, and repeats the call that
// failed. Every write is durable when it returns, so nothing else is lost.
type Patient struct {
	Backend
	wait func(context.Context, error) error
	same func(context.Context, Backend) error

	waiting chan struct{} // held by the one caller that waits for all
	returns atomic.Int64  // how often the medium has come back
	away    atomic.Bool   // locks are dropped, and the medium at the path is unchecked

	mu    sync.Mutex
	locks map[string]*heldLock
	pins  map[uint32]bool
}

type heldLock struct {
	note   []byte
	unlock func() // nil while the medium is away
}

// NewPatient wraps inner. wait blocks until a medium is back, and same says
// whether it holds the same store.
func NewPatient(inner Backend, wait func(context.Context, error) error, same func(context.Context, Backend) error) *Patient {
	return &Patient{Backend: inner, wait: wait, same: same, waiting: make(chan struct{}, 1),
		locks: map[string]*heldLock{}, pins: map[uint32]bool{}}
}

var errAway = errors.New("the store's drive is away")

func (p *Patient) do(ctx context.Context, call func() error) error {
	for prompt := 0; ; {
		returns, err := p.returns.Load(), errAway
		if !p.away.Load() {
			if err = call(); !p.mediumFailed(ctx, err) {
				return err
			}
		}
		if prompt == maxPromptFailures {
			return err
		}
		start := time.Now()
		if err := p.awaitReturn(ctx, returns, err); err != nil {
			return err
		}
		if prompt++; time.Since(start) > 5*time.Second {
			prompt = 0
		}
	}
}

func (p *Patient) mediumFailed(ctx context.Context, err error) bool {
	if err == nil || ctx.Err() != nil {
		return false
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, ErrChanged) {
		return p.same(ctx, p.Backend) != nil // an unmounted medium leaves an empty folder
	}
	for _, answer := range []error{ErrLocked, ErrTooLarge, ErrNotKept, io.ErrUnexpectedEOF, syscall.ENOSPC, syscall.EDQUOT} {
		if errors.Is(err, answer) {
			return false
		}
	}
	return true
}

func (p *Patient) awaitReturn(ctx context.Context, returns int64, cause error) error {
	select {
	case p.waiting <- struct{}{}:
		defer func() { <-p.waiting }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if p.returns.Load() != returns {
		return nil
	}
	p.letGo()
	for {
		if err := p.wait(ctx, cause); err != nil {
			return err
		}
		if cause = p.same(ctx, p.Backend); cause == nil {
			break
		}
		if err := Sleep(ctx, 200*time.Millisecond); err != nil {
			return err
		}
	}
	if err := p.takeAgain(ctx); err != nil {
		return err
	}
	p.returns.Add(1)
	p.away.Store(false)
	return nil
}

// letGo closes every file, so that the dead filesystem can be unmounted.
func (p *Patient) letGo() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.away.Store(true)
	for _, lock := range p.locks {
		lock.release()
	}
	_ = p.Close()
}

func (l *heldLock) release() {
	if l.unlock != nil {
		l.unlock()
		l.unlock = nil
	}
}

func (p *Patient) takeAgain(ctx context.Context) (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for name, lock := range p.locks {
		if lock.unlock, err = p.Backend.Lock(ctx, name, lock.note); err != nil {
			return err
		}
	}
	for key := range p.pins {
		p.Backend.Pin(key)
	}
	return nil
}

// Read implements Backend.
func (p *Patient) Read(ctx context.Context, name string) (data []byte, err error) {
	var badTwin error
	err = p.do(ctx, func() error {
		data, err = p.Backend.Read(ctx, name)
		// A key file is read before every pack. If its twin answers, the medium is there.
		if err != nil && strings.TrimSuffix(name, CopySuffix) == Keys && p.same(ctx, p.Backend) == nil {
			badTwin = err
			return nil
		}
		return err
	})
	return data, cmp.Or(err, badTwin)
}

// ReadAt implements Backend.
func (p *Patient) ReadAt(ctx context.Context, name string, buffer []byte, offset int64) error {
	return p.do(ctx, func() error { return p.Backend.ReadAt(ctx, name, buffer, offset) })
}

// Write implements Backend. It looks at the medium first, since a write would
// succeed in the bare mount point.
func (p *Patient) Write(ctx context.Context, name string, data []byte) error {
	return p.do(ctx, func() error {
		if err := p.same(ctx, p.Backend); err != nil {
			return err
		}
		return p.Backend.Write(ctx, name, data)
	})
}

// Swap implements Backend.
func (p *Patient) Swap(ctx context.Context, name string, old, data []byte) error {
	return p.do(ctx, func() error {
		if err := p.same(ctx, p.Backend); err != nil {
			return err
		}
		return p.Backend.Swap(ctx, name, old, data)
	})
}

// Lock implements Backend.
func (p *Patient) Lock(ctx context.Context, name string, note []byte) (func(), error) {
	lock := &heldLock{note: note}
	err := p.do(ctx, func() (err error) {
		p.mu.Lock()
		defer p.mu.Unlock()
		if lock.unlock, err = p.Backend.Lock(ctx, name, note); err == nil {
			p.locks[name] = lock
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		lock.release()
		delete(p.locks, name)
	}, nil
}

// Pin implements Backend.
func (p *Patient) Pin(key uint32) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.pins[key] = true
	if !p.away.Load() {
		p.Backend.Pin(key)
	}
}

// Free implements Backend.
func (p *Patient) Free() (int64, bool) {
	if p.away.Load() {
		return 0, false
	}
	return p.Backend.Free()
}
