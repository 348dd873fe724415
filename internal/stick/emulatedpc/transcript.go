package emulatedpc

import (
	"context"
	"io"
	"sync"
)

// transcript keeps what the serial port printed, for any number of readers.
type transcript struct {
	echo io.Writer

	mutex   sync.Mutex
	text    []byte
	ended   bool
	changed chan struct{} // closed and replaced at each change
}

func newTranscript(echo io.Writer) *transcript {
	return &transcript{echo: echo, changed: make(chan struct{})}
}

func (t *transcript) Write(p []byte) (int, error) {
	if t.echo != nil {
		_, _ = t.echo.Write(p) // a closed pipe must not stop the PC
	}
	t.change(func() { t.text = append(t.text, p...) })
	return len(p), nil
}

func (t *transcript) end() { t.change(func() { t.ended = true }) }

func (t *transcript) change(alter func()) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	alter()
	close(t.changed)
	t.changed = make(chan struct{})
}

func (t *transcript) sofar() (text []byte, ended bool, changed <-chan struct{}) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return t.text, t.ended, t.changed
}

// longer returns the text once it has more than length bytes, or io.EOF.
func (t *transcript) longer(ctx context.Context, length int) ([]byte, error) {
	for {
		text, ended, changed := t.sofar()
		if len(text) > length {
			return text, nil
		}
		if ended {
			return text, io.EOF
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return text, context.Cause(ctx)
		}
	}
}

// reader follows a transcript from some point on.
type reader struct {
	transcript *transcript
	offset     int
}

func (r *reader) Read(p []byte) (int, error) {
	text, err := r.transcript.longer(context.Background(), r.offset)
	n := copy(p, text[r.offset:])
	r.offset += n
	return n, err
}
