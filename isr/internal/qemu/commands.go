package qemu

import (
	"context"
	"errors"
	"fmt"
	"os"
)

// Pause stops the guest's CPUs, and returns when its disk has no request under way.
func (p *Process) Pause(ctx context.Context) error { return p.do(ctx, request{command: "stop"}) }

// Continue lets the guest run.
func (p *Process) Continue(ctx context.Context) error { return p.do(ctx, request{command: "cont"}) }

// DiskFull has a value after QEMU paused the guest instead of failing a write
// for lack of space. Continue tries the write again.
func (p *Process) DiskFull() <-chan struct{} { return p.monitor.diskFull }

// PressPowerButton asks the guest to shut down.
func (p *Process) PressPowerButton(ctx context.Context) error {
	return p.do(ctx, request{command: "system_powerdown"})
}

// SetLink plugs the network cable in, or pulls it.
func (p *Process) SetLink(ctx context.Context, up bool) error {
	return p.do(ctx, request{command: "set_link", arguments: struct {
		Name string `json:"name"`
		Up   bool   `json:"up"`
	}{nicDevice, up}})
}

// PreferDisk puts the disk before the CD in the boot order, from the guest's next restart on.
func (p *Process) PreferDisk(ctx context.Context) error {
	return p.do(ctx, request{command: "qom-set", arguments: struct {
		Path     string `json:"path"`
		Property string `json:"property"`
		Value    int    `json:"value"`
	}{cdromDevice, "bootindex", bootAfterDisk}})
}

// Drive is a USB drive that was plugged into the guest.
type Drive struct{ set int }

func (d Drive) id() string { return fmt.Sprint("drive", d.set) }

// Plug shows the guest an open file or block device as a USB drive.
func (p *Process) Plug(ctx context.Context, file *os.File, readOnly bool) (Drive, error) {
	var added fileSet
	if err := p.do(ctx, request{command: "add-fd", file: file, result: &added}); err != nil {
		return Drive{}, err
	}
	drive := Drive{added.ID}
	err := p.do(ctx, request{command: "blockdev-add", arguments: struct {
		Driver   string `json:"driver"`
		Node     string `json:"node-name"`
		Filename string `json:"filename"`
		Locking  string `json:"locking"`
		ReadOnly bool   `json:"read-only"`
	}{fileDriver(file), drive.id(), fmt.Sprint("/dev/fdset/", drive.set), "off", readOnly}})
	// The block layer has its own copy of the descriptor by now.
	if err := errors.Join(err, p.do(ctx, request{command: "remove-fd", arguments: added})); err != nil {
		return Drive{}, err
	}
	err = p.do(ctx, request{command: "device_add", arguments: struct {
		Driver    string `json:"driver"`
		ID        string `json:"id"`
		Bus       string `json:"bus"`
		Drive     string `json:"drive"`
		Removable bool   `json:"removable"`
	}{"usb-storage", drive.id(), "usb.0", drive.id(), true}})
	if err != nil {
		return Drive{}, errors.Join(err, p.closeNode(ctx, drive))
	}
	return drive, nil
}

type fileSet struct {
	ID int `json:"fdset-id"`
}

// Unplug takes a drive away, and returns when QEMU has closed it.
func (p *Process) Unplug(ctx context.Context, drive Drive) error {
	err := p.do(ctx, request{command: "device_del", arguments: struct {
		ID string `json:"id"`
	}{drive.id()}})
	if err != nil {
		return err
	}
	// The device lets go of its node a moment after it has left the bus.
	return poll(ctx, func() (bool, error) {
		select {
		case <-p.done:
			return true, nil
		default:
			return p.closeNode(ctx, drive) == nil, nil
		}
	})
}

func (p *Process) closeNode(ctx context.Context, drive Drive) error {
	return p.do(ctx, request{command: "blockdev-del", arguments: struct {
		Node string `json:"node-name"`
	}{drive.id()}})
}
