// Package sleep says which files to read for a sleeping system, and judges them.
package sleep

import (
	"bytes"
	"slices"
	"strings"

	"github.com/transpart/transpart/freeblocks/internal/swap"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// HeadSize is how much of a file is judged.
const HeadSize = swap.MaxPage

// Entry is a name in a folder, with a filesystem's handle F on its file.
type Entry[F any] struct {
	Name   string
	Folder bool
	File   F
}

// Tree is a filesystem read without trust, since that of a sleeping system is not clean.
type Tree[F any] interface {
	// List visits as many of a folder's files and folders as it can.
	List(folder F, visit func(Entry[F])) error
	// Head returns the first HeadSize bytes of a file, or all of a shorter one.
	Head(file F) ([]byte, error)
}

// Search looks at the files in the root, /swap and /var. It goes on past
// errors, and returns the first unless it finds a sleeping system.
func Search[F any](tree Tree[F], root F) error {
	var result error
	var folders []F
	judge := func(inRoot bool) func(Entry[F]) {
		return func(e Entry[F]) {
			switch {
			case inRoot && strings.EqualFold(e.Name, "hiberfil.sys"):
				if head, err := tree.Head(e.File); err != nil || !windowsAwake(head) {
					result = volume.Gravest(result, volume.ErrWindowsAsleep)
				}
			case !e.Folder:
				result = volume.Gravest(result, SwapFile(tree.Head(e.File)))
			case inRoot && slices.Contains([]string{"swap", "var"}, strings.ToLower(e.Name)) && len(folders) < maxFolders:
				folders = append(folders, e.File)
			}
		}
	}
	err := tree.List(root, judge(true))
	for _, folder := range folders {
		err = volume.Gravest(err, tree.List(folder, judge(false)))
	}
	return volume.Gravest(err, result)
}

// maxFolders is how many ways there are to spell the two folders' names.
const maxFolders = 1<<4 + 1<<3

// windowsAwake allows only what Windows leaves in hiberfil.sys once it has resumed.
func windowsAwake(head []byte) bool {
	const headerSize = 4096
	return bytes.HasPrefix(head, []byte("wake")) || bytes.HasPrefix(head, []byte("WAKE")) ||
		len(head) >= headerSize && volume.IsZero(head[:headerSize])
}

// SwapFile judges the result of reading a file's head.
func SwapFile(head []byte, err error) error {
	if swap.Asleep(head) {
		return volume.ErrLinuxAsleep
	}
	return err
}

// LikelySwapFile reports whether a file anywhere on a volume is worth a read:
// it is large, and root's alone, as swapon advises.
func LikelySwapFile(mode uint16, uid uint32, size int64) bool {
	return uid == 0 && mode&0o077 == 0 && size >= 16<<20
}

// Behind returns the verdict on a volume, after a sweep of all its files if it
// is refused: the check that would have met its swap files has ended early,
// and the volume of a sleeping system is the one that is not clean.
func Behind(refusal error, sweep func() (asleep bool)) error {
	if refusal != nil && volume.ReasonOf(refusal) != volume.Hibernated && sweep() {
		return volume.ErrLinuxAsleep
	}
	return refusal
}
