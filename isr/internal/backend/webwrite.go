package backend

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"
)

func (w *Web) checkWritable(ctx context.Context) error {
	traits, err := w.Traits(ctx)
	if err == nil && !traits.Writable {
		return fmt.Errorf("%s is %w", w.retry.server, ErrReadOnly)
	} else if err == nil && w.cached.Load() {
		return fmt.Errorf("a proxy in front of %s answers with old copies, so no write there could be checked: let it cache only packs/, index/ and profiles/", w.retry.server)
	}
	return err
}

// change makes one try. Any success but the server's own is someone's web page.
func (w *Web) change(ctx context.Context, r request) error {
	r.authorized = true
	response, err := w.send(ctx, r)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusNoContent {
		return fmt.Errorf("%s %s was answered (%s) by something other than `transpart serve`: a proxy in front of it must pass on PUT, POST and DELETE", r.method, w.where(r), response.Status)
	}
	return nil
}

// Write implements Backend.
func (w *Web) Write(ctx context.Context, name string, data []byte) error {
	if err := w.checkWritable(ctx); err != nil {
		return err
	}
	if err := w.retry.do(ctx, func() error { return w.change(ctx, request{method: http.MethodPut, path: name, body: data}) }); err != nil {
		return err
	}
	return confirmWrite(w.retry.server, name, data, func(p []byte, offset int64) error {
		_, err := w.fetchRange(ctx, name, p, offset)
		return err
	})
}

// Swap implements Backend.
func (w *Web) Swap(ctx context.Context, name string, old, data []byte) error {
	if err := w.checkWritable(ctx); err != nil {
		return err
	}
	condition := http.Header{"If-None-Match": {"*"}}
	if old != nil {
		condition = http.Header{"If-Match": {`"` + Digest(old) + `"`}}
	}
	return confirmedSwap(ctx, w, &w.retry, name, old, data, func() error {
		return w.change(ctx, request{method: http.MethodPut, path: name, header: condition, body: data})
	})
}

// Remove implements Backend.
func (w *Web) Remove(ctx context.Context, name string) error {
	if err := w.checkWritable(ctx); err != nil {
		return err
	}
	return w.retry.briefly(ctx, func(ctx context.Context) error { return w.change(ctx, request{method: http.MethodDelete, path: name}) })
}

// Lock implements Backend. The server holds the lock for as long as the answer
// to one request lasts, so it ends with either process. If the connection
// breaks, the lock is taken again; the store notices if anyone wrote between.
func (w *Web) Lock(ctx context.Context, name string, note []byte) (func(), error) {
	if err := w.checkWritable(ctx); err != nil {
		return nil, err
	}
	take := request{method: http.MethodPost, path: name, header: http.Header{LeaseHeader: {rand.Text()}}, body: note, authorized: true}
	held, drop := context.WithCancel(context.WithoutCancel(ctx))
	var response *http.Response
	detach := context.AfterFunc(ctx, drop)
	err := w.retry.do(ctx, func() (err error) {
		if response, err = w.send(held, take); err == nil && response.ContentLength >= 0 {
			response.Body.Close() // the answer that holds a lock has no end
			return unconfirmed(w.retry.server, name)
		}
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
		_ = w.change(ctx, request{method: http.MethodDelete, path: name, header: take.header})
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
