package server

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/transpart/transpart/isr/internal/backend"
)

func objectName(r *http.Request) string { return strings.TrimPrefix(r.URL.Path, "/") }

// named keeps requests off any other file in or near the store's folder.
func named(next handler) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		if name := objectName(r); !backend.IsObject(name) && !backend.IsLock(name) {
			return fs.ErrNotExist
		}
		return next(w, r)
	}
}

func (s *Server) fail(w http.ResponseWriter, r *http.Request, err error) {
	answer, ok := errors.AsType[refusal](err)
	switch {
	case ok:
	case errors.Is(err, fs.ErrNotExist):
		answer = refusal{http.StatusNotFound, "no such object"}
	case errors.Is(err, backend.ErrChanged):
		answer = refusal{http.StatusPreconditionFailed, err.Error()}
	case errors.Is(err, backend.ErrLocked):
		answer = refusal{http.StatusLocked, err.Error()}
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		answer = refusal{http.StatusInsufficientStorage, "the server's disk is full"}
	case errors.Is(err, context.Canceled):
		answer = refusal{http.StatusServiceUnavailable, "the server is stopping"}
	case errors.Is(err, fs.ErrPermission):
		s.options.Log.Printf("%s %s: %v", r.Method, r.URL.Path, err)
		answer = refusal{http.StatusForbidden, "the server's user has no permission for this file of the store; its admin can give that with chmod -R go+rX"}
	default:
		s.options.Log.Printf("%s %s: %v", r.Method, r.URL.Path, err)
		answer = refusal{http.StatusInternalServerError, "the server cannot use its store; its log says why"}
	}
	http.Error(w, answer.reason, answer.status)
}

func (s *Server) get(w http.ResponseWriter, r *http.Request) error {
	name := objectName(r)
	file, err := os.Open(filepath.Join(s.medium.Dir, name))
	if err != nil {
		return err
	}
	defer file.Close()
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Cache-Control", "no-cache")
	if backend.IsImmutable(name) {
		w.Header().Set("Cache-Control", "max-age=31536000, immutable")
	}
	http.ServeContent(w, r, "", time.Time{}, file)
	return nil
}

func (s *Server) list(w http.ResponseWriter, r *http.Request) error {
	folder := r.PathValue("folder")
	if !slices.Contains([]string{"", backend.Packs, backend.Index, backend.Profiles, backend.Locks}, folder) {
		return fs.ErrNotExist
	}
	objects, err := s.medium.List(r.Context(), folder)
	if err != nil {
		return err
	}
	objects = slices.DeleteFunc(objects, func(o backend.Object) bool {
		return !backend.IsObject(o.Name) && !backend.IsLock(o.Name) && !isLeftover(o.Name)
	})
	return sendJSON(w, append([]backend.Object{}, objects...))
}

// isLeftover reports whether name is what an interrupted write of an object left.
func isLeftover(name string) bool {
	object, rest, _ := strings.Cut(name, ".")
	return backend.IsObject(object) && strings.HasSuffix("."+rest, backend.TempSuffix) && !strings.Contains(rest, "/")
}

func (s *Server) put(w http.ResponseWriter, r *http.Request) error {
	select {
	case s.uploads <- struct{}{}:
		defer func() { <-s.uploads }()
	case <-r.Context().Done():
		return r.Context().Err()
	}
	data, err := readUpload(r, s.options.MaxUpload)
	if err != nil {
		return err
	}
	switch name := objectName(r); {
	case backend.IsLock(name):
		return refusal{http.StatusBadRequest, "a lock is taken with POST"}
	case !backend.IsImmutable(name):
		err = s.swap(r, data)
	case path.Base(name) != backend.Digest(data):
		return refusal{http.StatusBadRequest, "the content does not match the object's name"}
	default:
		err = s.medium.Write(r.Context(), name, data)
	}
	return s.changed(w, err)
}

func readUpload(r *http.Request, limit int64) ([]byte, error) {
	var data bytes.Buffer
	if r.ContentLength <= limit {
		data.Grow(int(max(r.ContentLength, 0)) + bytes.MinRead)
		if _, err := data.ReadFrom(io.LimitReader(r.Body, limit+1)); err != nil {
			return nil, refusal{http.StatusRequestTimeout, "the upload broke off, or outlasted the server's --timeout"}
		}
	}
	if r.ContentLength > limit || int64(data.Len()) > limit {
		return nil, refusal{http.StatusRequestEntityTooLarge, fmt.Sprintf("the server takes at most %d bytes here", limit)}
	}
	return data.Bytes(), nil
}

// swap replaces the head or the keys, and only on a condition.
func (s *Server) swap(r *http.Request, data []byte) error {
	name, tag := objectName(r), r.Header.Get("If-Match")
	if r.Header.Get("If-None-Match") == "*" {
		return s.medium.Swap(r.Context(), name, nil, data)
	} else if tag == "" {
		return refusal{http.StatusPreconditionRequired, name + " is replaced only with If-Match or If-None-Match"}
	}
	old, err := s.medium.Read(r.Context(), name)
	if errors.Is(err, fs.ErrNotExist) || err == nil && tag != `"`+backend.Digest(old)+`"` {
		return backend.ErrChanged
	} else if err != nil {
		return err
	}
	return s.medium.Swap(r.Context(), name, old, data)
}

func (s *Server) remove(w http.ResponseWriter, r *http.Request) error {
	switch name := objectName(r); {
	case backend.IsLock(name):
		s.leases.end(r.Header.Get(backend.LeaseHeader))
		return s.changed(w, nil)
	case isLeftover(name), backend.IsObject(name) && backend.IsImmutable(name):
		return s.changed(w, s.medium.Remove(r.Context(), name))
	}
	return refusal{http.StatusForbidden, "only packs, index segments and profiles can be deleted"}
}

func (s *Server) changed(w http.ResponseWriter, err error) error {
	if s.tellFree(w); err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}

func (s *Server) tellFree(w http.ResponseWriter) {
	if free, known := s.medium.Free(); known && s.options.Token != "" {
		w.Header().Set(backend.FreeHeader, strconv.FormatInt(free, 10))
	}
}
