// Package devmapper joins the free extents of a host's disks into one borrowed
// device, and releases it. It is the only code that can cause a write to a host disk.
//
// The devices in /dev/mapper, from the top:
//
//	transpart-data, transpart-swap   ext4, and swap
//	transpart-crypt                  dm-crypt, with a key that only the kernel has
//	transpart-extents                one dm-linear target for each extent
//	transpart-warm                   dm-linear too, on other extents and under no key
//	transpart-mirrorN, -legN.I       the extents that have N copies, on RAID1
//	transpart-claim                  never started: it keeps others off the disks
//
// All state is the kernel's, so one process can release what another borrowed.
package devmapper

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/internal/base/bytesize"
)

const (
	namePrefix  = "transpart-"
	claimName   = namePrefix + "claim"
	legName     = namePrefix + "leg"
	mirrorName  = namePrefix + "mirror"
	extentsName = namePrefix + "extents"
	warmName    = namePrefix + "warm"
	cryptName   = namePrefix + "crypt"
	swapName    = namePrefix + "swap"
	dataName    = namePrefix + "data"

	// smallestDevice still takes an ext4 with 4 KiB blocks beside its swap.
	smallestDevice = 4 * bytesize.MiB
)

// ErrAlreadyBorrowed is Borrow's answer while an earlier borrowed device exists.
var ErrAlreadyBorrowed = errors.New("free space is already borrowed on this PC: run `transpart release` first")

// TooSmallError says that the host lends less than is needed.
type TooSmallError struct{ Found, Needed int64 }

func (e *TooSmallError) Error() string {
	found, needed := bytesize.Size(e.Found).String(), bytesize.Size(e.Needed).String()
	if found == needed {
		found, needed = fmt.Sprint(e.Found, " bytes"), fmt.Sprint(e.Needed, " bytes")
	}
	return fmt.Sprintf("too little to borrow: found %s, need %s", found, needed)
}

// Options says what to make of the extents.
type Options struct {
	// MinSize is the least that is worth borrowing, swap included.
	MinSize int64
	// Swap is the most swap to turn on. It gets a quarter of the device at most.
	Swap int64
	// Mount is the folder for the ext4. Without one it is made but not mounted.
	Mount string
	// NoEncrypt leaves all that is written readable on the host's disks.
	NoEncrypt bool
	// Warm are further extents, from SetWarmAside, for a second device. What is
	// written there outlasts the release, readable by anyone.
	Warm []freeblocks.Extent
	// Hold names disks to keep others off until release, beside those that lend.
	Hold []string
	// Handover, if set, must call claim, which makes the kernel the exclusive
	// holder of the disks. It is for a caller that holds them itself: it lets go
	// before, and makes sure afterwards that they did not change. Nothing can be
	// written until it has returned nil.
	Handover func(claim func() error) error
}

// Device is a borrowed device that is ready for use.
type Device struct {
	Path     string // the block device with the ext4
	Size     int64  // of the ext4
	SwapSize int64
	// WarmPath is the block device on Options.Warm, if there are any.
	WarmPath string
	WarmSize int64
}

// Borrow sets up the borrowed device on a report's extents. If it fails, it
// undoes what it had set up.
func Borrow(ctx context.Context, report freeblocks.Report, options Options) (*Device, error) {
	size, err := usableSize(report, options.MinSize)
	if err != nil {
		return nil, err
	}
	if err := checkWarm(report, options.Warm); err != nil {
		return nil, err
	}
	dm, err := openControl()
	if err != nil {
		return nil, err
	}
	defer dm.close()
	if earlier, err := dm.ours(); err != nil {
		return nil, err
	} else if len(earlier) > 0 {
		return nil, ErrAlreadyBorrowed
	}
	mke2fs, err := findMke2fs()
	if err != nil {
		return nil, err
	}

	b := builder{dm: dm, options: options, mke2fs: mke2fs, disks: blockDevices{numbers: map[string]uint64{}}}
	device, err := b.build(ctx, report.Extents, size)
	b.disks.close()
	if err == nil {
		return device, nil
	}
	if undo := release(context.WithoutCancel(ctx), dm); undo != nil && !errors.Is(undo, ErrNothingBorrowed) {
		return nil, fmt.Errorf("%w; undoing it failed too, so run `transpart release`: %w", err, undo)
	}
	return nil, err
}

func usableSize(report freeblocks.Report, minSize int64) (size int64, err error) {
	if report.Veto != nil {
		return 0, fmt.Errorf("this PC lends nothing: %s", report.Veto.Message)
	}
	if err := check(report); err != nil {
		return 0, err
	}
	for _, extent := range report.Extents {
		size += extent.Length
	}
	if needed := max(minSize, smallestDevice); size < needed {
		return 0, &TooSmallError{Found: size, Needed: needed}
	}
	return size, nil
}

// builder stacks the devices. It keeps no list of what to undo: release finds that.
type builder struct {
	dm      *control
	options Options
	mke2fs  string
	disks   blockDevices
}

func (b *builder) build(ctx context.Context, extents []freeblocks.Extent, size int64) (*Device, error) {
	handover := b.options.Handover
	if handover == nil {
		handover = func(claim func() error) error { return claim() }
	}
	if err := handover(func() error { return b.claim(slices.Concat(extents, b.options.Warm)) }); err != nil {
		return nil, err
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	whole, err := b.join(extents)
	if err != nil {
		return nil, err
	}
	if b.options.NoEncrypt {
		err = refuseDiscards(whole)
	} else {
		whole, err = b.activate(cryptName, table{crypt(whole.number, toSectors(size))})
	}
	if err != nil {
		return nil, err
	}
	device, err := b.furnish(ctx, whole, size)
	if err != nil {
		return nil, err
	}
	return device, b.addWarm(device)
}

// claim loads a read-only table over all the disks and never starts it. The
// kernel then refuses to mount or assemble them, after this process is gone too.
func (b *builder) claim(extents []freeblocks.Extent) error {
	paths := slices.Clone(b.options.Hold)
	for _, extent := range extents {
		for _, p := range copies(extent) {
			paths = append(paths, p.disk)
		}
	}
	for _, path := range paths {
		if err := b.disks.add(path); err != nil {
			return err
		}
	}
	var targets table
	for _, number := range b.disks.numbers {
		targets = append(targets, linear(number, 0, toSectors(blockSize)))
	}
	device, err := b.dm.create(claimName)
	if err != nil {
		return err
	}
	err = b.dm.load(device, targets, unix.DM_READONLY_FLAG)
	if errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("a disk is mounted or held by something else: unmount it and try again (%w)", err)
	}
	return err
}

// join makes one device of all the extents. Mirror targets are costly, each
// with its own kernel thread, so all extents with as many copies share one.
func (b *builder) join(extents []freeblocks.Extent) (mapped, error) {
	legsByCount := map[int][]table{}
	for _, extent := range extents {
		places := copies(extent)
		if legsByCount[len(places)] == nil {
			legsByCount[len(places)] = make([]table, len(places))
		}
		legs := legsByCount[len(places)]
		for i, p := range places {
			legs[i] = append(legs[i], linear(b.disks.numbers[p.disk], toSectors(p.offset), toSectors(p.length)))
		}
	}
	var whole table
	for _, count := range slices.Sorted(maps.Keys(legsByCount)) {
		legs := legsByCount[count]
		if count == 1 {
			whole = legs[0]
			continue
		}
		device, err := b.mirrored(legs)
		if err != nil {
			return mapped{}, err
		}
		whole = append(whole, linear(device.number, 0, legs[0].length()))
	}
	return b.activate(extentsName, whole)
}

func (b *builder) mirrored(legs []table) (mapped, error) {
	devices := make([]mapped, len(legs))
	for i, leg := range legs {
		var err error
		if devices[i], err = b.activate(fmt.Sprintf("%s%d.%d", legName, len(legs), i), leg); err != nil {
			return mapped{}, err
		}
	}
	return b.activate(fmt.Sprint(mirrorName, len(legs)), table{mirror(devices, legs[0].length())})
}

func (b *builder) activate(name string, targets table) (mapped, error) {
	device, err := b.dm.create(name)
	if err != nil {
		return mapped{}, err
	}
	if err := b.dm.load(device, targets, 0); err != nil {
		if kind := targets[0].kind; kind != "linear" {
			return mapped{}, fmt.Errorf("%w: the kernel may lack the module dm-%s; its log (dmesg) has the cause", err, kind)
		}
		return mapped{}, fmt.Errorf("%w: the kernel's log (dmesg) has the cause", err)
	}
	return device, b.dm.resume(device)
}

// refuseDiscards does for a plain device what dm-crypt does by default. Some
// SSDs have firmware that discards more than it was asked to.
func refuseDiscards(device mapped) error {
	limit := "/sys/dev/block/" + deviceName(device.number) + "/queue/discard_max_bytes"
	if err := os.WriteFile(limit, []byte("0"), 0); err != nil {
		return fmt.Errorf("keeping discards from the host's disks: %w", err)
	}
	return nil
}
