package crypt

import (
	"bytes"
	"crypto/aes"
	"math/rand/v2"
	"slices"
	"testing"

	"golang.org/x/crypto/xts"

	"github.com/transpart/transpart/freeblocks/internal/placement"
	"github.com/transpart/transpart/freeblocks/internal/volume"
	_ "github.com/transpart/transpart/internal/testing/testenv" // keeps the user's environment out
)

func TestAnyRangeReadsAsAnotherXTSWroteIt(t *testing.T) {
	const first = 1<<32 - 9
	source := rand.NewChaCha8([32]byte{})
	key, text := make([]byte, 64), make([]byte, 4*MaxSector)
	_, _ = source.Read(key)  // never fails
	_, _ = source.Read(text) // never fails
	theirs, _ := xts.NewCipher(aes.NewCipher, key)
	sealed := make([]byte, len(text))
	for at := 0; at < len(text); at += MaxSector {
		theirs.Encrypt(sealed[at:], text[at:][:MaxSector], first+uint64(at/512))
	}
	ours, _ := XTS(key, 512, first)
	view, random := Decrypted(placement.Disk(0, bytes.NewReader(sealed), int64(len(sealed))), MaxSector, ours), rand.New(source)
	for range 500 {
		at := random.IntN(len(text)/512) * 512
		got := make([]byte, random.IntN((len(text)-at)/256+1)*256)
		if err := view.Read(0, got, int64(at)); err != nil || !bytes.Equal(got, text[at:][:len(got)]) {
			t.Fatalf("%d bytes at %d differ: %v", len(got), at, err)
		}
	}
}

func TestOnlyWholeSectorsHaveAPlace(t *testing.T) {
	view := Decrypted(placement.Slice(placement.Disk(0, nil, 1<<20), 512, 1<<19), 4096, nil)
	var got []int64
	for _, r := range [][2]int64{{1024, 4096}, {1024, 12288}} {
		view.Map(r[0], r[1], func(p placement.Piece) { got = append(got, p.Offset, p.Length) })
	}
	if !slices.Equal(got, []int64{512 + 4096, 8192}) {
		t.Error(got)
	}
}

func TestEachSecretIsTriedOnceAndWiped(t *testing.T) {
	var ring Keyring
	var tried []string
	var key []byte
	for _, secret := range []string{"wrong", "wrong", "right", "spare"} {
		ring.Add([]byte(secret))
		key, _ = ring.Try(Digest{}, func(secret []byte) ([]byte, error) {
			if tried = append(tried, string(secret)); string(secret) == "right" {
				return []byte("key"), nil
			}
			return nil, nil
		})
	}
	if string(key) != "key" || !slices.Equal(tried, []string{"wrong", "right"}) {
		t.Fatalf("found %q after %q", key, tried)
	}
	secrets := ring.Secrets()
	ring.Wipe()
	if left := slices.Concat(append(secrets, key)...); !volume.IsZero(left) || len(ring.Secrets()) > 0 {
		t.Errorf("%q is left", left)
	}
}
