package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"

	"github.com/transpart/transpart/isr/internal/socket"
	"github.com/transpart/transpart/isr/session"
)

// Client is the path of a control socket.
type Client string

// Do sends a request and returns the body of a good answer, for the caller to close.
func (c Client) Do(ctx context.Context, method, route string, body io.Reader) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://session"+route, body)
	if err != nil {
		return nil, err
	}
	transport := http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(ctx context.Context, _, _ string) (net.Conn, error) { return socket.Dial(ctx, string(c)) },
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return nil, fmt.Errorf("no session answers on %s: %w; give the path that `run` or `attach` was given as --control", c, err)
	}
	if response.StatusCode < http.StatusBadRequest {
		return response.Body, nil
	}
	defer response.Body.Close()
	message, _ := io.ReadAll(io.LimitReader(response.Body, 1<<16))
	return nil, errors.New(strings.TrimSpace(string(message)))
}

// Status returns the session's figures.
func (c Client) Status(ctx context.Context) (session.Stats, error) {
	return ask[session.Stats](ctx, c, http.MethodGet, "/status")
}

// Suspend returns when the session has saved.
func (c Client) Suspend(ctx context.Context) (Result, error) {
	return ask[Result](ctx, c, http.MethodPost, "/suspend")
}

func ask[T session.Stats | Result](ctx context.Context, c Client, method, route string) (answer T, err error) {
	body, err := c.Do(ctx, method, route, nil)
	if err != nil {
		return answer, err
	}
	defer body.Close()
	err = json.NewDecoder(body).Decode(&answer)
	return answer, err
}
