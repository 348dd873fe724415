package lab_test

import (
	"bytes"
	"slices"
	"testing"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testserver"
	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/keyring"
	"github.com/transpart/transpart/isr/server"
)

// makeFormat1 leaves the key file of a store of format 1, with a cheap key.
func makeFormat1(t *testing.T, location string) {
	draft := keyring.New(chunk, keyring.CheapCost())
	draft.File.Format = 1
	secret, _ := draft.File.Find([]byte(testcli.Passphrase))
	must(t, draft.SetSlot("passphrase", secret, true))
	keys, err := draft.Finish()
	must(t, err)
	medium, err := backend.Open(t.Context(), location, token)
	must(t, err)
	must(t, medium.Swap(t.Context(), backend.Keys, nil, keys.File.Object))
}

func TestALabGoesOnThroughAnUpgradeAndARekey(t *testing.T) {
	t.Setenv("TRANSPART_TOKEN", token)
	for kind, start := range map[string]func(*testing.T) string{
		"serve": func(t *testing.T) string { return testserver.Serve(t, t.TempDir(), server.Options{Token: token}).URL },
		"S3":    func(t *testing.T) string { return testserver.S3(t, nil) },
	} {
		t.Run(kind, func(t *testing.T) {
			s, cache, w := testcli.New(t, start(t)), t.TempDir(), scattered(20, 3*mib)
			makeFormat1(t, s.Path)
			s.Import("desk", w.disk)
			s.Run("preload", "--cache", cache, "--budget", "8M")
			warm := make(memory, 8*mib)
			readWarm(t, s.Path, warm, w.disk)
			kiosk := s.Attach("--discard", "--prefetch=off", "desk")
			workload{w.disk, []int{0}}.read(t, kiosk) // and with it the map, which the prune deletes
			tag := open(t, s.Path).Sealed().Tag([]byte("a swarm"))

			s.Run("upgrade", "--yes")
			if output, err := key(s, "add", "leaver"); err != nil {
				t.Fatal(output)
			}
			session, changed := s.Attach("desk"), slices.Concat(noise(21, 2*mib), w.disk[2*mib:])
			if output, err := key(s, "remove", "leaver"); err != nil || opens(s, "that of a kiosk") {
				t.Fatal(output)
			}
			expect(t, s.Fail(1, "rollback", "desk@1"), "locked by")
			if fetched := readWarm(t, s.Path, warm, w.disk); fetched > 0.02 || open(t, s.Path).Sealed().Tag([]byte("a swarm")) != tag {
				t.Errorf("the tags have changed, and a warm PC fetches %.2f", fetched)
			}
			expect(t, s.Run("preload", "--cache", cache, "--budget", "8M"), "of which 0 B were fetched now")
			must(t, session.Dial().Write(changed[:2*mib], 0))
			session.Stop()

			// The repack moves what the kiosk has yet to read under the new key.
			s.Run("prune", "--keep", "1", "--grace", "0s")
			workload{w.disk, []int{32, 40, 47}}.read(t, kiosk)
			kiosk.Stop()
			s.Run("verify")
			if !bytes.Equal(s.Export("desk"), changed) {
				t.Error("the disk is wrong")
			}
		})
	}
}

func TestPCsFromBeforeAndAfterARekeyShareOneSwarm(t *testing.T) {
	s, w, r := newStore(t), scattered(22, 8*mib), newRoom(t, 2, 1000, 0)
	w.publish(t, s, "desk")
	r.serve(s)
	w.read(t, r.attach(s, r.pcs[:1], "desk")...)
	admin := open(t, s.Path)
	must(t, admin.AddKey(t.Context(), "leaver", []byte("leaver"), true))
	must(t, admin.RemoveKey(t.Context(), "leaver"))
	before := r.server.sent()
	w.read(t, r.attach(s, r.pcs[1:], "desk")...)
	wantCopies(t, r.server.sent()-before, w, 0.5)
}
