package kiosk_test

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/stick/settings"
	"github.com/transpart/transpart/internal/testing/testserver"
	"github.com/transpart/transpart/internal/testing/teststick"
	"github.com/transpart/transpart/isr/server"
)

func smallLab(t *testing.T) lab {
	l := newLab(t)
	l.Import("desk", []byte(strings.Repeat("a small disk....", 1<<16)))
	return l
}

func TestKioskPrintsWhatTheApplianceReads(t *testing.T) {
	l := smallLab(t)
	got, problems := settings.Parse([]byte(l.Run("kiosk", l.asKiosk("--warm", "2G", "--set", "swarm=no", "--set", "layout = de")...)))
	want := settings.Default()
	want.Parcel, want.Consent, want.Layout = "desk", settings.Always, "de"
	want.Kiosk = settings.Kiosk{Store: labURL, Key: readingKey, StoreID: got.Kiosk.StoreID, Alone: true, Warm: 2 << 30}
	if got != want || problems != nil || got.Kiosk.StoreID == "" {
		t.Fatalf("%+v, %q", got, problems)
	}
}

func TestMistakesAreNamedBeforeAnythingIsWritten(t *testing.T) {
	l, out := smallLab(t), filepath.Join(t.TempDir(), "boot")
	for _, c := range []struct {
		code  int
		flags []string
		want  string
	}{
		{1, []string{"--url", labURL, "desk"}, "key add --read-only"},
		{1, append([]string{"--url", labURL, "dsek"}, l.reader...), "the store has desk"},
		{2, append([]string{"desk"}, l.reader...), "--url"},
		{2, l.asKiosk("--url", "http://localhost:7300"), "that PC itself"},
		{2, l.asKiosk("--warm", "20"), "with its unit"},
		{2, l.asKiosk("--warm", "2G", "--consent", "no"), `consent = "yes"`},
		{2, l.asKiosk("--warm", "2G", "--changes", "keep"), "the stick then has all"},
		{2, l.asKiosk("--set", "swram=no"), `Did you mean "swarm"?`},
		{2, l.asKiosk("--set", "swarm"), "NAME=VALUE"},
		{1, l.asKiosk("--ca-cert", l.reader[1]), "no certificate"},
	} {
		expect(t, l.Fail(c.code, "netboot", append(c.flags, "--out", out)...), c.want)
		if _, err := os.Stat(out); err == nil {
			t.Fatalf("%q made the folder", c.flags)
		}
	}
}

// The server takes this PC's writes, so only the key stands in the way.
func TestReadingKeyChangesNothing(t *testing.T) {
	l := smallLab(t)
	head, err := os.ReadFile(filepath.Join(l.Path, "head"))
	must(t, err)
	remote := l.Store
	remote.Path = testserver.Serve(t, l.Path, server.Options{Token: "token"}).URL
	t.Setenv("TRANSPART_TOKEN", "token")
	for _, line := range [][]string{
		{"import", "desk", writeFile(t, make([]byte, 1<<20))}, {"rollback", "desk@1"}, {"clone", "desk", "forged"}, {"prune"},
		{"attach", "--socket", filepath.Join(t.TempDir(), "nbd"), "desk"},
	} {
		expect(t, remote.Fail(1, line[0], append(line[1:], l.reader...)...), "read-only")
	}
	if after, err := os.ReadFile(filepath.Join(l.Path, "head")); err != nil || string(after) != string(head) {
		t.Fatalf("the head has changed: %v", err)
	}
	remote.Run("rollback", "desk@1")
}

func TestNetbootFolder(t *testing.T) {
	teststick.Binary(t)
	l, out := smallLab(t), t.TempDir()
	other := filepath.Join(out, "bootx64.efi")
	must(t, os.WriteFile(other, []byte("another system"), 0o644))
	expect(t, l.Fail(1, "netboot", l.asKiosk("--out", out)...), "another system's bootx64.efi")
	must(t, os.Rename(other, filepath.Join(out, "notes.txt")))
	l.Run("netboot", l.asKiosk("--out", out)...)

	t.Log("Whatever GRUB tells the kernel in order to leave the owner's system alone, iPXE tells it too.")
	read := func(path ...string) string {
		content, err := os.ReadFile(filepath.Join(path...))
		must(t, err)
		return string(content)
	}
	var options []string
	for _, line := range regexp.MustCompile(`(?m)^set options="(?:\$options)?(.*)"$`).FindAllStringSubmatch(read(out, "grub/grub.cfg"), -1) {
		options = append(options, strings.Fields(line[1])...)
	}
	expect(t, strings.Join(options, " "), "noresume")
	expect(t, read(out, layout.IPXEScript), options...)

	t.Log("serve offers what iPXE needs, and nothing else of the folder.")
	url := testserver.Serve(t, l.Path, server.Options{Boot: out}).URL + "/boot/"
	for name, want := range map[string]int{layout.IPXEScript: http.StatusOK, layout.KernelFile: http.StatusOK, "notes.txt": http.StatusNotFound} {
		response, err := (&http.Client{Timeout: time.Minute}).Get(url + name)
		must(t, err)
		body, err := io.ReadAll(response.Body)
		must(t, err, response.Body.Close())
		if response.StatusCode != want || want == http.StatusOK && string(body) != read(out, name) {
			t.Errorf("%s: %s, with %d bytes", name, response.Status, len(body))
		}
	}
	expect(t, l.Fail(1, "serve", "--listen", "127.0.0.1:0", "--boot", t.TempDir()), "transpart netboot")
}
