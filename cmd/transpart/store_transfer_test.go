package main

import (
	"os"
	"testing"
)

func TestWithoutANameEveryParcelIsCopiedThatCanBe(t *testing.T) {
	s := newStoreTest(t)
	backup, home := s.at("backup"), s.at("home")
	s.Import("broken", incompressible(1, 1<<20))
	pack := s.packs()[0]
	s.Import("play", incompressible(2, 1<<20))
	s.Import("work", incompressible(3, 2<<20))
	s.says(s.Fail(2, "push", "work"), "names a parcel", "./work")

	s.check(os.Rename(pack, s.path("aside")))
	s.says(s.Fail(1, "push", backup.Path), "broken was not copied", "damaged", "Pushed play@1: 1 MiB", "Pushed work@1: 2 MiB", "copied 2 of 3 parcels, but not broken")
	s.check(os.Rename(s.path("aside"), pack))
	s.says(s.Run("push", backup.Path), "Pushed broken@1", "play is up to date", "work is up to date")

	s.says(home.Run("pull", backup.Path), "Pulled broken@1", "Pulled play@1", "Pulled work@1")
	home.holds("work", incompressible(3, 2<<20))
}

func TestVerifyRepairsFromABackup(t *testing.T) {
	s := newStoreTest(t)
	disk, backup, other := incompressible(1, 1<<20), s.at("backup"), s.file("other", []byte("another passphrase"))
	s.Import("work", disk)
	s.Run("push", "--remote-passphrase-file", other, backup.Path)
	pack, err := os.ReadFile(s.packs()[0])
	s.check(err)
	pack[100_000]++
	s.check(os.WriteFile(s.packs()[0], pack, 0o644))
	s.says(s.Fail(2, "verify", "--backup", backup.Path), "add --repair")
	s.says(s.Fail(2, "verify", "--repair", "--backup", s.Path), "the same")
	s.says(s.Fail(1, "verify", "--repair", "--backup", s.path("nowhere")), "no store")

	before, _ := backup.listing()
	s.says(s.Run("verify", "--repair", "--backup", backup.Path, "--backup-passphrase-file", other), "from the backup: 1.", "sound")
	s.holds("work", disk)
	if after, _ := backup.listing(); after != before {
		t.Errorf("the backup changed from\n%sto\n%s", before, after)
	}
}
