package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/transpart/transpart/internal/bytesize"
	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/store"
)

type guestCommands struct {
	Run    runCommand    `cmd:"" help:"Resume or boot a parcel on this PC, and suspend it on SIGTERM or a key."`
	Create createCommand `cmd:"" help:"Make a parcel with an empty disk, to install a system on with run --cdrom."`
	Set    setCommand    `cmd:"" help:"Show or change a parcel's memory, CPUs and devices."`
}

// hardwareFlags change the parts of a machine that they name.
type hardwareFlags struct {
	Memory   *bytesize.Size `placeholder:"SIZE" help:"The guest's memory, such as 2G."`
	CPUs     *int           `name:"cpus" placeholder:"N" help:"The number of CPUs."`
	CPU      *string        `placeholder:"MODEL" help:"x86-64-v1, x86-64-v2, x86-64-v2-aes or x86-64-v3. A lower one resumes on more PCs."`
	Devices  *string        `enum:"virtio,sata" placeholder:"KIND" help:"virtio, or sata for a disk and network card that Windows has drivers for."`
	Firmware *string        `enum:"bios,uefi" placeholder:"KIND" help:"bios or uefi. It must be one that the guest's disk can boot with."`
}

// Validate is called by the parser.
func (f hardwareFlags) Validate() error {
	switch {
	case f.Memory != nil && (*f.Memory < machine.MinMemory || *f.Memory > machine.MaxMemory):
		return fmt.Errorf("--memory is %v, but must be between %v and %v: give it with a unit, such as 2G",
			*f.Memory, bytesize.Size(machine.MinMemory), bytesize.Size(machine.MaxMemory))
	case f.CPUs != nil && (*f.CPUs < 1 || *f.CPUs > machine.MaxCPUs):
		return fmt.Errorf("--cpus must be between 1 and %d", machine.MaxCPUs)
	case f.CPU != nil && !slices.Contains(machine.CPUModels(), *f.CPU):
		return fmt.Errorf("--cpu must be one of %s", strings.Join(machine.CPUModels(), ", "))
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
	Size bytesize.Size `required:"" placeholder:"SIZE" help:"The size of the disk, such as 32G. Only what the guest writes takes room. The hardware is 2G of memory, 2 CPUs, virtio and bios unless you say otherwise."`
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
