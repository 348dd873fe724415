package image

import (
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/base/bytesize"
)

// flash is a drive whose controller puts each write where place says, or nowhere for -1.
type flash struct {
	place  func(offset int64) int64
	blocks map[int64][]byte
}

func (f flash) Sync() error { return nil }

func (f flash) WriteAt(p []byte, offset int64) (int, error) {
	if at := f.place(offset); at >= 0 {
		f.blocks[at] = p
	}
	return len(p), nil
}

func (f flash) ReadAt(p []byte, offset int64) (int, error) {
	clear(p)
	copy(p, f.blocks[f.place(offset)])
	return len(p), nil
}

func TestCounterfeitDrivesAreFound(t *testing.T) {
	const claimed, real = 62_914_560_000, 8 * bytesize.GiB
	drops := func(from int64) func(int64) int64 {
		return func(offset int64) int64 {
			if offset >= from {
				return -1
			}
			return offset
		}
	}
	for name, place := range map[string]func(int64) int64{
		"honest":                 drops(claimed),
		"drops past its end":     drops(real),
		"lacks its last MiB":     drops(claimed - bytesize.MiB),
		"wraps round":            func(offset int64) int64 { return offset % real },
		"repeats its last block": func(offset int64) int64 { return min(offset, real) },
	} {
		err := checkCapacity(t.Context(), flash{place, map[int64][]byte{}}, claimed, func() error { return nil }, func(_, _ int64) {})
		if found := err != nil && strings.Contains(err.Error(), "counterfeit"); found == (name == "honest") {
			t.Errorf("a drive that is %q: %v", name, err)
		}
	}
}
