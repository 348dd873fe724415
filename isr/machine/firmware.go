package machine

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"os"
	"path/filepath"

	"github.com/transpart/transpart/isr/store"
)

// uefiBuilds are the places of OVMF's 4 MiB build, for whose layout parcels keep their variables.
var uefiBuilds = []struct{ code, variables string }{
	{"/usr/share/OVMF/OVMF_CODE_4M.fd", "/usr/share/OVMF/OVMF_VARS_4M.fd"},
	{"/usr/share/edk2/x64/OVMF_CODE.4m.fd", "/usr/share/edk2/x64/OVMF_VARS.4m.fd"},
}

// loadFirmware finds UEFI's code, and loads the parcel's variables or a new machine's.
func (g *Guest) loadFirmware(ctx context.Context, variables store.Image) error {
	if g.plan.hardware.Firmware != store.UEFI && g.plan.settings.Firmware != store.UEFI {
		return nil
	}
	for _, build := range uefiBuilds {
		fresh, err := os.ReadFile(filepath.Join(g.config.Root, build.variables))
		if err != nil {
			continue
		}
		g.uefi = build.code
		if variables.Size == 0 {
			g.variables, err = fileInRAM("UEFI variables", fresh)
		} else {
			g.variables, err = loadImage(ctx, g.session.Store(), "UEFI variables", variables, nil)
		}
		return err
	}
	return errors.New("this guest boots with UEFI, but that firmware is not installed: install OVMF (on Debian, the package ovmf)")
}

// saveVariables stores a state that the variables really had, though the guest may be changing them.
func (g *Guest) saveVariables(ctx context.Context) (store.Image, error) {
	var last []byte
	for {
		now, err := io.ReadAll(io.NewSectionReader(g.variables, 0, math.MaxInt64))
		if err = errors.Join(err, ctx.Err()); err != nil {
			return store.Image{}, err
		}
		if bytes.Equal(now, last) {
			return g.session.Writer().WriteImage(ctx, bytes.NewReader(now), int64(len(now)))
		}
		last = now
	}
}
