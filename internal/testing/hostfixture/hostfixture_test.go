package hostfixture

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestCheckNoticesDamage(t *testing.T) {
	const size = 16 << 20
	letter := []byte(strings.Repeat("Dear owner, ", 1000))
	for _, table := range []Table{GPT, MBR} {
		disk, err := Make(t.Context(), filepath.Join(t.TempDir(), "disk.img"), Spec{Table: table, Volumes: []Volume{
			{Kind: EFI, Size: size, Files: 1},
			{Kind: NTFS, Size: size, Label: "Windows", Files: 3, Extra: map[string][]byte{"letter.txt": letter}},
			{Kind: Ext4, Size: size, Files: 3, Extra: map[string][]byte{"letter.txt": letter}},
			{Kind: Swap, Size: size},
		}})
		if err != nil {
			t.Fatal(err)
		}
		if err := disk.Check(t.Context()); err != nil || disk.Files() != 9 {
			t.Fatalf("a new %s disk has %d files, and its check gives: %v", table, disk.Files(), err)
		}
		image, err := os.ReadFile(disk.Path)
		if err != nil {
			t.Fatal(err)
		}
		letterIn := func(number int) int64 {
			return disk.Offset(number) + int64(bytes.Index(image[disk.Offset(number):], letter[:100]))
		}
		for _, offset := range []int64{40 << 10, disk.Offset(2) - 1, letterIn(2), letterIn(3), disk.Offset(4) + 1024, int64(len(image)) - 1} {
			image[offset] ^= 1
			if err := os.WriteFile(disk.Path, image, 0o600); err != nil {
				t.Fatal(err)
			}
			if disk.Check(t.Context()) == nil {
				t.Errorf("%s: a flipped bit at %d went unnoticed", table, offset)
			}
			image[offset] ^= 1
		}
	}
}
