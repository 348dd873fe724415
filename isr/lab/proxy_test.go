package lab_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testserver"
	"github.com/transpart/transpart/isr/server"
)

const token = "the token"

// key runs a subcommand of key, and returns all that it prints.
func key(s testcli.Store, args ...string) (string, error) {
	cmd := s.Command("key")
	cmd.Args = append(append(cmd.Args[:len(cmd.Args)-2], args...), "--store", s.Path)
	cmd.Env = append(cmd.Env, "TRANSPART_NEW_PASSPHRASE=that of a kiosk")
	output, err := cmd.CombinedOutput()
	return string(output), err
}

func opens(s testcli.Store, passphrase string) bool {
	cmd := s.Command("list")
	cmd.Env = append(cmd.Env, "TRANSPART_PASSPHRASE="+passphrase)
	return cmd.Run() == nil
}

func TestKeysChangeBehindAProxyOrTheCommandFails(t *testing.T) {
	const (
		pass  = "client_max_body_size 32m; location / { proxy_pass UPSTREAM; %s }"
		cache = "proxy_cache all; proxy_cache_valid any 1h; proxy_ignore_headers Cache-Control;"
		moved = "location /old/ { rewrite ^/old(.*) $1 permanent; }"
	)
	t.Setenv("TRANSPART_TOKEN", token)
	for name, c := range map[string]struct{ site, path, refusal string }{
		"301":                {moved + fmt.Sprintf(pass, ""), "/old", ""},
		"301 and a cache":    {moved + fmt.Sprintf(pass, cache), "/old", ""},
		"301 for some":       {"location /old/api/ { proxy_pass UPSTREAM/api/; }" + moved + fmt.Sprintf(pass, cache), "/old", ""},
		"cache of all paths": {fmt.Sprintf(pass, cache+"proxy_cache_key $uri;"), "", "answers with old copies"},
		"PUT dropped":        {fmt.Sprintf(pass, "if ($request_method = PUT) { return 204; }"), "", "does not give back"},
		"PUT made a GET":     {fmt.Sprintf(pass, "proxy_method GET;"), "", "must pass on PUT"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newStore(t)
			if output, err := key(s, "add", "kiosk"); err != nil {
				t.Fatal(output)
			}
			upstream := testserver.Serve(t, s.Path, server.Options{Token: token}).URL
			pc := at(s, testserver.NginxSite(t, strings.ReplaceAll(c.site, "UPSTREAM", upstream))+c.path)
			output, err := key(pc, "remove", "kiosk")
			if works := opens(s, "that of a kiosk"); works != (err != nil) || works != (c.refusal != "") {
				t.Fatalf("the key works: %v, after %v:\n%s", works, err, output)
			}
			if c.refusal != "" {
				expect(t, output, c.refusal)
				expect(t, pc.Fail(1, "recovery-key"), c.refusal)
				return
			}
			if opens(pc, "that of a kiosk") || !opens(s, strings.TrimSpace(pc.Run("recovery-key"))) {
				t.Fatal("the removed key works through the proxy, or the recovery key does not")
			}
			disk := noise(9, mib)
			if pc.Import("desk", disk); !bytes.Equal(s.Export("desk"), disk) {
				t.Fatal("the disk is wrong")
			}
		})
	}
}

// wantSharing starts two PCs, one after the other. The first must spare the server the second's reads.
func (r room) wantSharing(t *testing.T, s testcli.Store, w workload, swarms [2]string) {
	t.Helper()
	for i, swarm := range swarms {
		before := r.server.sent()
		pc := s.Under(r.pcs[i].enter()...).Attach("--discard", "--swarm", swarm, "desk")
		defer pc.Kill()
		if w.read(t, pc); i > 0 {
			wantCopies(t, r.server.sent()-before, w, 0.5)
		}
		if strings.Contains(pc.Output(), "may not reach") {
			t.Error(pc.Output())
		}
	}
}

func TestTheManualsNginxRecipe(t *testing.T) {
	manual, err := os.ReadFile(filepath.Join(testenv.Root(), "docs", "lab.md"))
	must(t, err)
	_, recipe, _ := strings.Cut(string(manual), "```nginx\n")
	recipe, _, _ = strings.Cut(recipe, "```")
	s, w, r := newStore(t), scattered(10, 12*mib), newRoom(t, 2, 1000, 0)
	certificate := testserver.NewCertificate(t, r.server.address)
	etc := filepath.Dir(certificate.File)
	must(t, os.WriteFile(filepath.Join(etc, "users"), []byte("pupil:{PLAIN}p@ss\n"), 0o600))
	must(t, os.WriteFile(filepath.Join(etc, "token"), []byte(token), 0o600))
	start(t, s.Under(r.server.enter()...).Command("serve", "--listen", "127.0.0.1:7300", "--token-file", filepath.Join(etc, "token")), 0)
	testserver.RunNginx(t, strings.ReplaceAll(recipe, "/etc/transpart", etc), r.server.enter()...)
	t.Setenv("SSL_CERT_FILE", certificate.File)
	t.Setenv("TRANSPART_TOKEN", token)

	lab := at(s, "https://pupil:p%40ss@"+r.server.address+"/lab")
	admin := lab.Under(r.pcs[0].enter()...)
	expect(t, at(admin, "https://"+r.server.address+"/lab").Fail(1, "list"), "USER:PASSWORD")
	w.publish(t, admin, "desk")
	writer := admin.Attach("desk")
	expect(t, s.Fail(1, "prune"), "locked by `transpart attach`")
	writer.Stop()
	admin.Run("prune")
	r.wantSharing(t, lab, w, [2]string{":7301", ":7301"})
}

func TestSwarmFindsTheRightAddresses(t *testing.T) {
	s, w := newStore(t), scattered(11, 12*mib)
	w.publish(t, s, "desk")
	t.Run("PCs with two", func(t *testing.T) {
		r := newRoom(t, 2, 1000, 0)
		r.serve(s.For(t))
		for i, pc := range r.pcs {
			pc.batch("ip", "address add 192.0.2.%d/24 dev eth0", 100+i)
		}
		r.wantSharing(t, at(s.For(t), "http://"+r.server.address+":7300"), w, [2]string{"192.0.2.100:7301", "192.0.2.101:7301"})
	})
	t.Run("a proxy on another machine", func(t *testing.T) {
		r := newRoom(t, 3, 1000, 0)
		proxy := r.pcs[2]
		testserver.RunNginx(t, fmt.Sprintf("server { listen 80; location / { proxy_pass http://%s:7300; } }", r.server.address), proxy.enter()...)
		lab := at(s.For(t), "http://"+proxy.address)
		kill := r.serve(s.For(t))
		pc := lab.Under(r.pcs[0].enter()...).Attach("--discard", "--swarm", ":7301", "desk")
		pc.Stop()
		expect(t, pc.Output(), "--proxy "+proxy.address)
		kill()
		r.serve(s.For(t), "--proxy", proxy.address)
		r.wantSharing(t, lab, w, [2]string{":7301", ":7301"})
	})
}
