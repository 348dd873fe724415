package server_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testserver"
	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/server"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// folder looks like a store to a server, and holds one file that is not the store's.
func folder(t *testing.T) string {
	dir := t.TempDir()
	for _, name := range []string{backend.Keys, backend.Head, "notes.txt"} {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(name), 0o600))
	}
	return dir
}

func call(t *testing.T, method, url, token, body string) (int, string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body))
	must(t, err)
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := http.DefaultClient.Do(request.WithContext(testenv.Context(t)))
	must(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(t, err)
	return response.StatusCode, string(text)
}

func TestRefusalsChangeNothing(t *testing.T) {
	dir := folder(t)
	open := testserver.Serve(t, dir, server.Options{Token: "right", MaxUpload: 10}).URL + "/"
	closed := testserver.Serve(t, dir, server.Options{}).URL + "/"
	pack := "packs/" + backend.Digest([]byte("data"))
	for _, c := range []struct {
		method, url, token, body string
		want                     int
	}{
		{"PUT", closed + pack, "", "data", http.StatusForbidden},
		{"PUT", closed + pack, "right", "data", http.StatusForbidden},
		{"POST", closed + "locks/sweep", "", "", http.StatusForbidden},
		{"PUT", open + pack, "", "data", http.StatusUnauthorized},
		{"PUT", open + pack, "wrong", "data", http.StatusUnauthorized},
		{"DELETE", open + pack, "wrong", "", http.StatusUnauthorized},
		{"PUT", open + pack, "right", "other data", http.StatusBadRequest},
		{"PUT", open + pack, "right", "more than ten bytes", http.StatusRequestEntityTooLarge},
		{"PUT", open + "head", "right", "data", http.StatusPreconditionRequired},
		{"PUT", open + "notes.txt", "right", "data", http.StatusNotFound},
		{"GET", open + "notes.txt", "", "", http.StatusNotFound},
		{"GET", open + "packs/..%2fnotes.txt", "", "", http.StatusNotFound},
		{"GET", open + "api/v1/list/%2e%2e", "", "", http.StatusNotFound},
		{"DELETE", open + "keys", "right", "", http.StatusForbidden},
		{"DELETE", open + "notes.txt", "right", "", http.StatusForbidden},
	} {
		if got, text := call(t, c.method, c.url, c.token, c.body); got != c.want {
			t.Errorf("%s %s with the token %q: %d %s, want %d", c.method, c.url, c.token, got, text, c.want)
		}
	}
	entries, err := os.ReadDir(dir)
	if must(t, err); len(entries) != 3 {
		t.Fatalf("the folder holds %v", entries)
	}
	for _, entry := range entries {
		if data, err := os.ReadFile(filepath.Join(dir, entry.Name())); err != nil || string(data) != entry.Name() {
			t.Errorf("%s holds %q, %v", entry.Name(), data, err)
		}
	}
	if _, listing := call(t, "GET", open+backend.RouteList, "", ""); strings.Contains(listing, "notes") || !strings.Contains(listing, "keys") {
		t.Errorf("the listing is %s", listing)
	}
}

func TestStalledUploadIsEndedAndFreesItsConnection(t *testing.T) {
	own := testserver.Serve(t, folder(t), server.Options{Token: "right", Timeout: time.Second, MaxConnections: 1})
	began := time.Now()
	conn, err := net.Dial("tcp", strings.TrimPrefix(own.URL, "http://"))
	must(t, err)
	defer conn.Close()
	fmt.Fprint(conn, "PUT /head HTTP/1.1\r\nHost: lab\r\nAuthorization: Bearer right\r\nIf-None-Match: *\r\nContent-Length: 100\r\n\r\nsome")
	if _, head := call(t, "GET", own.URL+"/head", "", ""); head != backend.Head || time.Since(began) < time.Second {
		t.Fatalf("got %q after %v, beside a connection that should have filled the limit", head, time.Since(began))
	}
}

func TestLockOutlastsTheTimeout(t *testing.T) {
	const timeout = 200 * time.Millisecond
	dir := folder(t)
	client, err := backend.Open(t.Context(), testserver.Serve(t, dir, server.Options{Token: "right", Timeout: timeout}).URL, "right")
	must(t, err)
	unlock, err := client.Lock(t.Context(), "locks/sweep", nil)
	must(t, err)
	defer unlock()
	for began := time.Now(); time.Since(began) < 3*timeout; time.Sleep(5 * time.Millisecond) {
		if _, held, err := backend.NewDir(dir).Holder("locks/sweep"); !held {
			t.Fatalf("the lock is free after %v: %v", time.Since(began), err)
		}
	}
}

func TestMetricsCount(t *testing.T) {
	url := testserver.Serve(t, folder(t), server.Options{}).URL
	for _, name := range []string{"/keys", "/head", "/head.copy"} {
		call(t, "GET", url+name, "", "")
	}
	_, text := call(t, "GET", url+"/metrics", "", "")
	for _, want := range []string{
		`transpart_requests_total{code="200",method="get",route="object"} 2`,
		`transpart_requests_total{code="404",method="get",route="object"} 1`,
		"transpart_connections 1", "\ntranspart_sent_bytes_total ",
	} {
		if !strings.Contains(text, want) || strings.Contains(text, "sent_bytes_total 0") {
			t.Fatalf("no %s in\n%s", want, text)
		}
	}
}
