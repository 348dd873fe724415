package main

import (
	"context"
	"log"
	"os"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/devmapper"
	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/isr/lab"
)

// warmDevice is borrowed space outside the throw-away key. The zero value is none.
type warmDevice struct {
	path string
	size int64
}

// setWarmAside divides a scan's free space. Like all that is borrowed, the warm
// part is only what this scan has found free, whatever earlier sessions left where.
func (a *appliance) setWarmAside(found survey) (rest freeblocks.Report, warm []freeblocks.Extent) {
	total := found.report.TotalBytes
	size := min(a.settings.Kiosk.Warm, total/2)
	rest, warm = devmapper.SetWarmAside(found.report, found.host.Disks(), size, lab.SegmentSize)
	if rest.TotalBytes < a.settings.MinSize { // the session comes first
		size -= 2 * (a.settings.MinSize - rest.TotalBytes)
		rest, warm = devmapper.SetWarmAside(found.report, found.host.Disks(), size, lab.SegmentSize)
	}
	return rest, warm
}

// keepWarm only logs a failure, since the server has all that the device has.
func (s *labServer) keepWarm(ctx context.Context, device warmDevice) {
	if device.size == 0 {
		return
	}
	file, err := os.OpenFile(device.path, os.O_RDWR, 0)
	if err != nil {
		log.Printf("keeping chunks warm: %v", err)
		return
	}
	s.warm = file
	_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_RANDOM) // read-ahead would only slow the search
	found, err := lab.KeepWarm(ctx, s.store, file, device.size)
	if err != nil {
		log.Printf("keeping chunks warm: %v", err)
		return
	}
	log.Printf("found %v of warm chunks in %v", bytesize.Size(found), bytesize.Size(device.size))
}
