package backend

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"
)

func (w *Web) authorized() http.Header {
	header := fresh()
	header.Set("Authorization", "Bearer "+w.token)
	return header
}

func (w *Web) checkWritable(ctx context.Context) error {
	traits, err := w.Traits(ctx)
	if err == nil && !traits.Writable {
		return fmt.Errorf("%s is %w", w.retry.server, ErrReadOnly)
	}
	return err
}

func (w *Web) change(ctx context.Context, r request) error {
	if err := w.checkWritable(ctx); err != nil {
		return err
	}
	return w.do(ctx, r, func(*http.Response) error { return nil })
}

// Write implements Backend.
func (w *Web) Write(ctx context.Context, name string, data []byte) error {
	return w.change(ctx, request{http.MethodPut, name, w.authorized(), data})
}

// Swap implements Backend.
func (w *Web) Swap(ctx context.Context, name string, old, data []byte) error {
	if err := w.checkWritable(ctx); err != nil {
		return err
	}
	header := w.authorized()
	if old == nil {
		header.Set("If-None-Match", "*")
	} else {
		header.Set("If-Match", `"`+Digest(old)+`"`)
	}
	return swapOnce(ctx, w, &w.retry, name, data, func() error {
		response, err := w.send(ctx, request{http.MethodPut, name, header, data})
		if err != nil {
			return err
		}
		return response.Body.Close()
	})
}

// swapOnce repeats a conditional write, and does not take its own success,
// whose answer was lost, for someone else's change.
func swapOnce(ctx context.Context, b Backend, retry *retrier, name string, data []byte, put func() error) error {
	tries := 0
	err := retry.do(ctx, func() error {
		tries++
		return put()
	})
	if errors.Is(err, ErrChanged) && tries > 1 {
		if current, err := b.Read(ctx, name); err == nil && bytes.Equal(current, data) {
			return nil
		}
	}
	return err
}

// Remove implements Backend.
func (w *Web) Remove(ctx context.Context, name string) error {
	return w.change(ctx, request{method: http.MethodDelete, path: name, header: w.authorized()})
}

// Lock implements Backend. The server holds the lock for as long as the answer
// to one request lasts, so it ends with either process. If the connection
// breaks, the lock is taken again; the store notices if anyone wrote between.
func (w *Web) Lock(ctx context.Context, name string, note []byte) (func(), error) {
	if err := w.checkWritable(ctx); err != nil {
		return nil, err
	}
	take := request{http.MethodPost, name, w.authorized(), note}
	take.header.Set(LeaseHeader, rand.Text())
	held, drop := context.WithCancel(context.WithoutCancel(ctx))
	var response *http.Response
	detach := context.AfterFunc(ctx, drop)
	err := w.retry.do(ctx, func() (err error) {
		response, err = w.send(held, take)
		return err
	})
	if !detach() || err != nil {
		drop()
		return nil, errors.Join(err, context.Cause(ctx))
	}
	var keeper sync.WaitGroup
	keeper.Go(func() { w.keepLock(held, take, response) })
	return sync.OnceFunc(func() {
		drop()
		keeper.Wait()
		// Hanging up frees the lock soon. This waits until it has.
		ctx, cancel := context.WithTimeout(context.Background(), w.retry.patience.First)
		defer cancel()
		if response, err := w.send(ctx, request{method: http.MethodDelete, path: name, header: take.header}); err == nil {
			response.Body.Close()
		}
	}), nil
}

func (w *Web) keepLock(ctx context.Context, take request, response *http.Response) {
	for {
		if response != nil {
			_, _ = io.Copy(io.Discard, response.Body)
			response.Body.Close()
		}
		if Sleep(ctx, 250*time.Millisecond) != nil {
			return
		}
		response, _ = w.send(ctx, take)
	}
}
