package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/store"
)

type guestCommands struct {
	Run    runCommand    `cmd:"" help:"Resume or boot a parcel on this PC, until you suspend it."`
	Create createCommand `cmd:"" help:"Make a parcel with an empty disk, for an installer CD."`
	Set    setCommand    `cmd:"" help:"Show or change a parcel's memory, CPUs and devices."`
}

// hardwareFlags change the parts of a machine that they name.
type hardwareFlags struct {
	Memory   *bytesize.Size `placeholder:"SIZE" help:"The guest's memory, such as 2G."`
	CPUs     *int           `name:"cpus" placeholder:"N" help:"The number of CPUs."`
	CPU      *string        `enum:"${cpus}" placeholder:"MODEL" help:"The CPU that the guest sees. A lower level resumes on more PCs."`
	Devices  *string        `enum:"virtio,sata" placeholder:"KIND" help:"The disk and the network card. A system without virtio drivers, such as Windows, needs sata."`
	Firmware *string        `enum:"bios,uefi" placeholder:"KIND" help:"The firmware, which the guest's disk must be able to boot with."`
}

// Validate is called by the parser.
func (f hardwareFlags) Validate() error {
	switch {
	case f.Memory != nil && (*f.Memory < machine.MinMemory || *f.Memory > machine.MaxMemory):
		return fmt.Errorf("--memory is %v, but must be between %v and %v: give it with a unit, such as 2G",
			*f.Memory, bytesize.Size(machine.MinMemory), bytesize.Size(machine.MaxMemory))
	case f.CPUs != nil && (*f.CPUs < 1 || *f.CPUs > machine.MaxCPUs):
		return fmt.Errorf("--cpus must be between 1 and %d", machine.MaxCPUs)
	}
	return nil
}

func (f hardwareFlags) applyTo(m store.Machine) store.Machine {
	if f.Memory != nil {
		m.Memory = int64(*f.Memory)
	}
	if f.CPUs != nil {
		m.CPUs = *f.CPUs
	}
	if f.CPU != nil {
		m.CPU = *f.CPU
	}
	if f.Devices != nil {
		m.SATA = *f.Devices == "sata"
	}
	if f.Firmware != nil {
		m.Firmware = store.Firmware(*f.Firmware)
	}
	return m
}

func describeHardware(m store.Machine) string {
	parts := []string{fmt.Sprint(bytesize.Size(m.Memory), " of memory"), fmt.Sprint(m.CPUs, " CPU"), strings.ToUpper(string(m.Firmware)), "virtio"}
	if m.CPUs != 1 {
		parts[1] += "s"
	}
	if m.CPU != "" {
		parts[1] += " (" + m.CPU + ")"
	}
	if m.SATA {
		parts[3] = "SATA"
	}
	return strings.Join(parts, ", ")
}

type createCommand struct {
	storeFlags
	Size bytesize.Size `required:"" placeholder:"SIZE" help:"The size of the disk, such as 32G. Only what the guest writes takes room."`
	hardwareFlags
	Name parcelName `arg:"" name:"NAME" help:"The new parcel."`
}

func (c *createCommand) Run(ctx context.Context) (err error) {
	if c.Size < bytesize.MiB || c.Size > store.MaxImageSize {
		return usageError{fmt.Errorf("--size is %v, but must be between 1 MiB and %v: give it with a unit, such as 32G", c.Size, bytesize.Size(store.MaxImageSize))}
	}
	st, err := c.open(ctx, true)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, st.Close()) }()
	hardware := c.applyTo(store.Machine{Memory: 2 * bytesize.GiB, CPUs: 2, Firmware: store.BIOS})
	v, err := machine.Create(ctx, st, string(c.Name), int64(c.Size), hardware)
	if err != nil {
		return err
	}
	fmt.Printf("Created %v: a disk of %v, %s.\n", v.Ref(), bytesize.Size(v.Disk.Size), describeHardware(v.Machine))
	sayf("Install a system with `transpart run --store %s --cdrom ISO %s`.", c.Store, c.Name)
	return nil
}

type setCommand struct {
	storeFlags
	hardwareFlags
	Name parcelName `arg:"" name:"NAME" help:"The parcel."`
}

func (c *setCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(st *store.Store) error {
		v, err := machine.Configure(ctx, st, string(c.Name), c.applyTo)
		if err != nil {
			return err
		}
		fmt.Printf("%v: %s.\n", v.Ref(), describeHardware(v.Machine))
		if v.Suspended != nil && v.Suspended.Machine != v.Machine {
			sayf("The guest is suspended, and keeps %s until it has been powered off.", describeHardware(v.Suspended.Machine))
		}
		return nil
	})
}
