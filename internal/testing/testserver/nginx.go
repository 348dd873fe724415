package testserver

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/transpart/transpart/internal/testing/testenv"
)

const nginxConfig = `
daemon off;
master_process off;
user root;
pid nginx.pid;
events {}
http {
	access_log off;
	client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
	proxy_cache_path cache keys_zone=all:1m;
	%s
}`

// RunNginx starts nginx with the given server blocks, under a program such as
// nsenter if prefix names one. They may use the cache zone "all".
func RunNginx(t testing.TB, servers string, prefix ...string) {
	t.Helper()
	home := t.TempDir()
	must(t, os.WriteFile(filepath.Join(home, "nginx.conf"), fmt.Appendf(nil, nginxConfig, servers), 0o600))
	line := slices.Concat(prefix, []string{testenv.Tool(t, "nginx"), "-p", home, "-c", "nginx.conf", "-e", "stderr"})
	launch(t, exec.Command(line[0], line[1:]...), func() error {
		_, err := os.Stat(filepath.Join(home, "nginx.pid")) // it listens before it writes that
		return err
	})
}

// NginxSite returns the URL of a server block with the given directives.
func NginxSite(t testing.TB, directives string) string {
	t.Helper()
	address := freeAddresses(t, 1)[0].String()
	RunNginx(t, fmt.Sprintf("server { listen %s; %s }", address, directives))
	return "http://" + address
}

// Nginx offers a folder as static files, and returns its URL. The directives go
// into the location block.
func Nginx(t testing.TB, dir, directives string) string {
	t.Helper()
	return NginxSite(t, fmt.Sprintf("location /lab/ { alias %s/; %s }", dir, directives)) + "/lab"
}
