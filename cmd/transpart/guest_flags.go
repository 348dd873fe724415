package main

import (
	"github.com/transpart/transpart/internal/cli/desktop"
	"github.com/transpart/transpart/isr/machine"
)

// guestFlags are shared by the commands that run a guest.
type guestFlags struct {
	Display   string `enum:"auto,window,fullscreen,none" default:"auto" help:"Where the guest's screen goes. With none, the terminal is its serial console; auto is a window if there is a desktop."`
	Network   string `enum:"nat,none" default:"nat" help:"Connect the guest to this PC's networks through NAT, or unplug its cable."`
	NoSound   bool   `help:"Keep a guest in a window silent."`
	Emulate   bool   `help:"Emulate the CPU even if KVM works."`
	NoReserve bool   `help:"Start even if the store may have no room to suspend the guest."`
}

func (f guestFlags) configure(config *machine.Config) error {
	config.NAT, config.Emulate, config.NoReserve = f.Network == "nat", f.Emulate, f.NoReserve
	if f.Display != "none" {
		switch err := desktop.CheckWindow(); {
		case err == nil && f.Display == "fullscreen":
			config.Display = machine.FullScreen
		case err == nil:
			config.Display = machine.Window
		case f.Display != "auto":
			return err
		case desktop.HasScreen():
			sayf("The guest gets no window, because %v.", err)
		}
	}
	if config.Display != machine.NoDisplay && !f.NoSound {
		config.Sound = desktop.Sound()
	}
	return nil
}
