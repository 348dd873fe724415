package machine

import (
	"context"
	"errors"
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
func (g *Guest) loadFirmware(ctx context.Context, state store.State) error {
	if g.plan.hardware.Firmware != store.UEFI && g.plan.settings.Firmware != store.UEFI {
		return nil
	}
	for _, build := range uefiBuilds {
		fresh, err := os.ReadFile(filepath.Join(g.config.Root, build.variables))
		if err != nil {
			continue
		}
		g.uefi = build.code
		g.variables, err = g.keepBeside(ctx, "UEFI variables", fresh, state, func(s *store.State) *store.Image { return &s.Variables })
		return err
	}
	return errors.New("this guest boots with UEFI, but that firmware is not installed: install OVMF (on Debian, the package ovmf)")
}
