package control

import (
	"cmp"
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
	transport := http.Transport{DisableKeepAlives: true, DialContext: c.dial}
	response, err := transport.RoundTrip(request)
	if errors.Is(err, errNoSession) {
		return nil, err
	} else if err != nil && ctx.Err() != nil {
		return nil, fmt.Errorf("no longer waiting for the session on %s: %w", c, err)
	} else if err != nil {
		return nil, fmt.Errorf("the session on %s ended before it answered (%w): see what it printed, and with `transpart log` what it saved", c, err)
	}
	if response.StatusCode < http.StatusBadRequest {
		return response.Body, nil
	}
	defer response.Body.Close()
	message, _ := io.ReadAll(io.LimitReader(response.Body, 1<<16))
	return nil, errors.New(cmp.Or(strings.TrimSpace(string(message)), response.Status))
}

var errNoSession = errors.New("no session answers")

func (c Client) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	connection, err := socket.Dial(ctx, string(c))
	if err != nil {
		return nil, fmt.Errorf("%w on %s: %w; give the path that `run` or `attach` was given as --control", errNoSession, c, err)
	}
	return connection, nil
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
	if err := json.NewDecoder(body).Decode(&answer); err != nil {
		return answer, fmt.Errorf("the answer on %s cannot be read (%w): check that it is the control socket of a running session", c, err)
	}
	return answer, nil
}
