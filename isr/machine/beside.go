package machine

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"os"

	"github.com/transpart/transpart/isr/store"
)

// beside is state that a guest keeps outside its disk and its memory, in a
// small file that every checkpoint and version takes along.
type beside struct {
	file  *os.File
	image func(*store.State) *store.Image
}

// keepBeside returns a file with what state has, or else with a new machine's content.
func (g *Guest) keepBeside(ctx context.Context, label string, fresh []byte, state store.State, image func(*store.State) *store.Image) (file *os.File, err error) {
	if saved := *image(&state); saved.Size == 0 {
		file, err = fileInRAM(label, fresh)
	} else {
		file, err = loadImage(ctx, g.session.Store(), label, saved, nil)
	}
	if err == nil {
		g.beside = append(g.beside, beside{file, image})
	}
	return file, err
}

// amend adds the machine's settings and all that is beside the disk to a state.
func (g *Guest) amend(ctx context.Context, state *store.State) (err error) {
	state.Machine = g.plan.settings
	for _, b := range g.beside {
		if *b.image(state), err = b.save(ctx, g.session.Writer()); err != nil {
			return err
		}
	}
	return nil
}

// save stores a content that the file really had, though the guest may be changing it.
func (b beside) save(ctx context.Context, w *store.Writer) (store.Image, error) {
	var last []byte
	for {
		now, err := io.ReadAll(io.NewSectionReader(b.file, 0, math.MaxInt64))
		if err = errors.Join(err, ctx.Err()); err != nil {
			return store.Image{}, err
		}
		if bytes.Equal(now, last) {
			return w.WriteImage(ctx, bytes.NewReader(now), int64(len(now)))
		}
		last = now
	}
}
