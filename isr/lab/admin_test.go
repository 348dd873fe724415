package lab_test

import (
	"bytes"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testserver"
)

func TestTheStoresFolderDecidesWhoMayRead(t *testing.T) {
	const nobody = 65534
	for _, mode := range []fs.FileMode{0o755, 0o750, 0o700} {
		s := testcli.New(t, t.TempDir()).Under("sh", "-c", `umask 077 && exec "$@"`, "sh")
		must(t, os.Chmod(s.Path, mode))
		must(t, os.Chown(s.Path, nobody, nobody))
		umask := syscall.Umask(0o077)
		must(t, open(t, s.Path).Close())
		syscall.Umask(umask)
		s.Import("desk", noise(12, mib))
		s.Attach("desk") // for its lock
		must(t, filepath.Walk(s.Path, func(path string, info fs.FileInfo, err error) error {
			must(t, err)
			want, stat := mode, info.Sys().(*syscall.Stat_t)
			if !info.IsDir() {
				want &^= 0o111
			}
			if info.Mode().Perm() != want || stat.Uid != nobody || stat.Gid != nobody {
				t.Errorf("in a folder of mode %o, %s has %v and belongs to %d:%d", mode, path, info.Mode(), stat.Uid, stat.Gid)
			}
			return nil
		}))
	}
}

func TestHangupRenewsTheCertificateOfServe(t *testing.T) {
	s, r := newStore(t), newRoom(t, 1, 1000, 0)
	first, second := testserver.NewCertificate(t, r.server.address), testserver.NewCertificate(t, r.server.address)
	serve := s.Under(r.server.enter()...).Command("serve", "--listen", ":7300", "--tls-cert", first.File, "--tls-key", first.KeyFile)
	start(t, serve, 0)
	r.awaitListener(7300)
	must(t, os.Rename(second.File, first.File))
	must(t, os.Rename(second.KeyFile, first.KeyFile))
	t.Setenv("SSL_CERT_FILE", first.File)
	must(t, serve.Process.Signal(syscall.SIGHUP))
	pc := at(s, "https://"+r.server.address+":7300").Under(r.pcs[0].enter()...)
	eventually(t, "the new certificate is offered", func() bool { return pc.Command("list").Run() == nil })
	must(t, serve.Process.Signal(syscall.SIGTERM))
	must(t, serve.Wait())
}

// failingSave returns an attach that has just said that it tries again. Its
// server refused the first try, and since then is busy.
func failingSave(t *testing.T) (pc *testcli.Attached, mend func()) {
	var status atomic.Int64
	bucket := testserver.S3(t, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if code := int(status.Load()); code != 0 {
				w.WriteHeader(code)
			} else {
				next.ServeHTTP(w, r)
			}
		})
	})
	must(t, open(t, bucket).Close())
	s := testcli.New(t, bucket)
	s.Import("desk", noise(13, mib))
	pc = s.Attach("desk")
	must(t, pc.Dial().Write(noise(14, chunk), 0))
	status.Store(http.StatusInsufficientStorage)
	must(t, pc.Process.Signal(syscall.SIGTERM))
	pc.Until("it tries again", func() bool { return strings.Contains(pc.Output(), "Trying again for 30 s") })
	status.Store(http.StatusServiceUnavailable)
	return pc, func() { status.Store(0) }
}

func TestCtrlCEndsTheTriesToSave(t *testing.T) {
	pc, mend := failingSave(t)
	must(t, pc.Process.Signal(os.Interrupt))
	pc.Until("it sums up", func() bool { return strings.Contains(pc.Output(), "Not saved") })
	if mend(); pc.ExitCode() != 1 {
		t.Fatal(pc.Output())
	}
	expect(t, pc.Output(), "are not saved")

	pc, mend = failingSave(t)
	mend()
	pc.Wait()
}

func TestLongTriesToSaveEndByThemselves(t *testing.T) {
	testenv.Long(t)
	pc, _ := failingSave(t)
	if pc.ExitCode() != 1 {
		t.Fatal(pc.Output())
	}
	if expect(t, pc.Output(), "are not saved"); strings.Contains(pc.Output(), "cannot be reached") {
		t.Fatalf("a try has run for its own full minute:\n%s", pc.Output())
	}
}

func TestLongParcelLivesOnRealS3(t *testing.T) {
	testenv.Long(t)
	for kind, start := range testserver.RealS3 {
		t.Run(kind, func(t *testing.T) {
			s, disk := testcli.New(t, start(t)), noise(15, 12*mib)
			s.Import("desk", disk)
			pc := s.Attach("desk")
			must(t, pc.Dial().Write(disk[:copy(disk, noise(16, 6*mib))], 0))
			expect(t, s.Fail(1, "prune"), "locked by")
			pc.Stop()
			s.Run("prune", "--keep", "1", "--grace", "0s")
			s.Run("verify")
			if !opens(s, strings.TrimSpace(s.Run("recovery-key"))) || !bytes.Equal(s.Export("desk"), disk) {
				t.Fatal("the recovery key does not work, or the disk is wrong")
			}
		})
	}
}
