package devmapper

import (
	"cmp"
	"errors"
	"slices"

	"github.com/transpart/transpart/freeblocks"
)

// SetWarmAside takes up to size bytes out of a report, for Options.Warm, in
// whole units that are aligned on their disk.
//
// The next scan must lead to much the same place, so it is the last free space
// of the fastest disk: filesystems fill up from the front. Mirrored extents are
// passed over.
func SetWarmAside(report freeblocks.Report, disks []freeblocks.Disk, size, unit int64) (rest freeblocks.Report, warm []freeblocks.Extent) {
	rest = report
	rest.Extents = slices.Clone(report.Extents)
	disks = slices.SortedStableFunc(slices.Values(disks), func(a, b freeblocks.Disk) int {
		slowness := func(d freeblocks.Disk) freeblocks.Medium { return cmp.Or(d.Medium, freeblocks.Rotating+1) }
		// Sizes come before names, which can change from boot to boot.
		return cmp.Or(cmp.Compare(slowness(a), slowness(b)), cmp.Compare(b.Size, a.Size))
	})
	for _, disk := range disks {
		for i, extent := range slices.Backward(rest.Extents) {
			if extent.Disk != disk.Name || len(extent.Mirrors) > 0 {
				continue
			}
			end := (extent.Offset + extent.Length) / unit * unit
			length := min(size, end-extent.Offset) / unit * unit
			if length <= 0 {
				continue
			}
			warm, size = append(warm, freeblocks.Extent{Disk: extent.Disk, Offset: end - length, Length: length}), size-length
			rest.Extents[i].Length = (end - length - extent.Offset) / blockSize * blockSize
			rest.TotalBytes -= extent.Length - rest.Extents[i].Length
		}
	}
	rest.Extents = slices.DeleteFunc(rest.Extents, func(e freeblocks.Extent) bool { return e.Length == 0 })
	slices.Reverse(warm)
	return rest, warm
}

// checkWarm holds the warm extents to the same rules as the others, and keeps the two apart.
func checkWarm(report freeblocks.Report, warm []freeblocks.Extent) error {
	if len(warm) == 0 {
		return nil
	}
	if slices.ContainsFunc(warm, func(e freeblocks.Extent) bool { return len(e.Mirrors) > 0 }) {
		return errors.New("an extent on RAID1 cannot be kept warm")
	}
	report.Extents = slices.Concat(report.Extents, warm)
	return check(report)
}

func (b *builder) addWarm(device *Device) error {
	var targets table
	for _, extent := range b.options.Warm {
		targets = append(targets, linear(b.disks.numbers[extent.Disk], toSectors(extent.Offset), toSectors(extent.Length)))
		device.WarmSize += extent.Length
	}
	if len(targets) == 0 {
		return nil
	}
	warm, err := b.activate(warmName, targets)
	if err != nil {
		return err
	}
	device.WarmPath = warm.path()
	return refuseDiscards(warm)
}
