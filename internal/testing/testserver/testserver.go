// Package testserver puts stores behind URLs on the loopback address, for tests.
package testserver

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/isr/server"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Own is our server in the test's process. It stops with the test.
type Own struct {
	URL string

	t       testing.TB
	dir     string
	address string
	options server.Options
	stop    func()
}

// Serve offers a folder.
func Serve(t testing.TB, dir string, options server.Options) *Own {
	t.Helper()
	o := &Own{t: t, dir: dir, address: "127.0.0.1:0", options: options}
	o.Start()
	t.Cleanup(o.Stop)
	return o
}

// Start starts it again after Stop, on the same port.
func (o *Own) Start() {
	o.t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error, 1)
	s, err := server.Open(ctx, o.dir, o.options)
	must(o.t, err)
	listener, err := net.Listen("tcp", o.address)
	must(o.t, err)
	o.address = listener.Addr().String()
	if o.URL = "http://" + o.address; o.options.TLS != nil {
		o.URL = "https://" + o.address
	}
	go func() { served <- s.Serve(ctx, listener) }()
	o.stop = func() {
		cancel()
		must(o.t, testenv.Receive(o.t, served))
		must(o.t, s.Close())
	}
}

// Stop ends it.
func (o *Own) Stop() {
	if stop := o.stop; stop != nil {
		o.stop = nil
		stop()
	}
}

const nginxConfig = `
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
	access_log off;
	client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
	server { listen %s; location /lab/ { alias %s/; %s } }
}`

// Nginx offers a folder as static files, and returns its URL. The directives go
// into the location block.
func Nginx(t testing.TB, dir, directives string) string {
	t.Helper()
	free, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	address, home := free.Addr().String(), t.TempDir()
	must(t, free.Close())
	must(t, os.WriteFile(filepath.Join(home, "nginx.conf"), fmt.Appendf(nil, nginxConfig, address, dir, directives), 0o600))
	cmd := exec.Command(testenv.Tool(t, "nginx"), "-p", home, "-c", "nginx.conf", "-e", "error.log")
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if conn, err := net.Dial("tcp", address); err == nil {
			conn.Close()
			return "http://" + address + "/lab"
		}
	}
	log, _ := os.ReadFile(filepath.Join(home, "error.log"))
	t.Fatalf("nginx did not start:\n%s", log)
	return ""
}

// S3 starts a service with one bucket, points the environment at it, and returns
// the URL of a folder there. wrap, if set, goes in front of the service.
func S3(t testing.TB, wrap func(http.Handler) http.Handler) string {
	t.Helper()
	memory := s3mem.New()
	must(t, memory.CreateBucket("lab"))
	handler := gofakes3.New(memory).Server()
	if wrap != nil {
		handler = wrap(handler)
	}
	service := httptest.NewServer(handler)
	t.Cleanup(service.Close)
	none := filepath.Join(t.TempDir(), "none")
	for name, value := range map[string]string{
		"AWS_ENDPOINT_URL_S3": "", "AWS_ENDPOINT_URL": service.URL, "AWS_REGION": "us-east-1",
		"AWS_ACCESS_KEY_ID": "tester", "AWS_SECRET_ACCESS_KEY": "a secret for tests", "AWS_ACCESS_KEY": "", "AWS_SECRET_KEY": "",
		"AWS_SESSION_TOKEN": "", "AWS_PROFILE": "", "AWS_SHARED_CREDENTIALS_FILE": none, "AWS_CONFIG_FILE": none,
	} {
		t.Setenv(name, value)
	}
	return "s3://lab/rooms/north"
}
