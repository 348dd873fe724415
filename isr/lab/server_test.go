package lab_test

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testserver"
)

func at(s testcli.Store, location string) testcli.Store {
	s.Path = location
	return s
}

func expect(t *testing.T, text, part string) {
	t.Helper()
	if !strings.Contains(text, part) {
		t.Fatalf("no %q in:\n%s", part, text)
	}
}

func TestAttachReadsFromEveryKindOfServer(t *testing.T) {
	s, w := newStore(t), scattered(5, 8*mib)
	w.publish(t, s, "desk")
	var requests atomic.Int64
	overloaded := httptest.NewServer(http.HandlerFunc(func(answer http.ResponseWriter, r *http.Request) {
		if requests.Add(1)%3 == 0 {
			http.Error(answer, "busy", http.StatusServiceUnavailable)
			return
		}
		http.FileServer(http.Dir(s.Path)).ServeHTTP(answer, r)
	}))
	t.Cleanup(overloaded.Close)
	bucket := testserver.S3(t, nil)
	s.Run("push", bucket, "desk")

	for name, location := range map[string]string{
		"nginx": testserver.Nginx(t, s.Path, ""), "Range ignored": testserver.Nginx(t, s.Path, "max_ranges 0;"), "503": overloaded.URL, "S3": bucket,
	} {
		t.Run(name, func(t *testing.T) {
			pc := at(s.For(t), location).Attach("--discard", "desk")
			w.read(t, pc)
			pc.Stop()
		})
	}
	pc := at(s, overloaded.URL).Attach("--discard", "--swarm", "127.0.0.1:0", "desk")
	w.read(t, pc)
	expect(t, pc.Output(), "This PC reads alone")
}

func TestServeTakesWritesOverTLSWithItsToken(t *testing.T) {
	s, disk := newStore(t), noise(6, mib)
	r, token := newRoom(t, 1, 1000, 0), filepath.Join(t.TempDir(), "token")
	must(t, os.WriteFile(token, []byte("\ufeffthe token\r\n"), 0o600))
	certificate := testserver.NewCertificate(t, r.server.address)
	r.serve(s, "--token-file", token, "--tls-cert", certificate.File, "--tls-key", certificate.KeyFile)
	pc := at(s, "https://"+r.server.address+":7300").Under(r.pcs[0].enter()...)

	expect(t, pc.Fail(1, "list"), "SSL_CERT_FILE")
	t.Setenv("SSL_CERT_FILE", certificate.File)
	expect(t, pc.Fail(1, "import", "desk", token), "TRANSPART_TOKEN")
	t.Setenv("TRANSPART_TOKEN", "the token")
	if pc.Import("desk", disk); !bytes.Equal(s.Export("desk"), disk) {
		t.Fatal("the disk is wrong")
	}
}

func packs(t *testing.T, s testcli.Store) []string {
	names, err := filepath.Glob(filepath.Join(s.Path, "packs", "*"))
	must(t, err)
	return names
}

func TestPruneOnTheServerBreaksNoReader(t *testing.T) {
	// The first version leaves a hole in each pack, so that the prune moves what the PCs read.
	s, w := newStore(t), scattered(7, 16*mib)
	first := slices.Clone(w.disk)
	for i := 0; i < len(first); i += 2 * chunk {
		first[i]++
	}
	s.Import("desk", first)
	w.publish(t, s, "desk")
	s.Run("prune", "--keep", "1", "--grace", "1h")
	r := newRoom(t, 3, 1000, 0)
	r.serve(s)
	pcs := r.attach(s, r.pcs[:2], "--prefetch=off", "desk")
	alone := at(s, "http://"+r.server.address+":7300").Under(r.pcs[2].enter()...)
	pcs = append(pcs, alone.Attach("--discard", "--prefetch=off", "desk"))
	hiding := testserver.Nginx(t, s.Path, "if (!-f $request_filename) { return 403; }") // as S3 does without the right to list
	pcs = append(pcs, at(s, hiding).Attach("--discard", "--prefetch=off", "desk"))
	w.part(0, 4).read(t, pcs...)

	before := packs(t, s)
	wait := w.part(1, 4).begin(pcs...)
	s.Run("prune", "--keep", "1", "--grace", "0s")
	must(t, wait())
	if after := packs(t, s); !slices.ContainsFunc(before, func(name string) bool { return !slices.Contains(after, name) }) {
		t.Fatal("the prune has deleted no pack")
	}
	w.part(2, 4).read(t, pcs...)

	t.Log("The version in use is replaced and pruned too.")
	s.Import("desk", noise(8, mib))
	s.Run("prune", "--keep", "1")
	expect(t, s.Fail(1, "export", "desk@2", filepath.Join(t.TempDir(), "disk")), "pruned")
	w.read(t, pcs...)
}
