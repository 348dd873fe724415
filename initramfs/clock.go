package main

import (
	"log"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/freeblocks"
)

// correctClock undoes the kernel's belief that the hardware clock runs in UTC:
// Windows keeps it in local time. The guest's clock is set from ours. The
// hardware clock itself is the owner's, and is not written.
func (a *appliance) correctClock(report freeblocks.Report) {
	windows := slices.ContainsFunc(report.Volumes, func(v freeblocks.Volume) bool { return v.Type == "ntfs" || v.Type == "bitlocker" })
	if !windows || a.settings.TimeZone == "" {
		return
	}
	zone, err := time.LoadLocation(a.settings.TimeZone)
	if err == nil {
		now := unix.NsecToTimeval(readAsLocal(time.Now(), zone).UnixNano())
		err = unix.Settimeofday(&now)
	}
	if err != nil {
		log.Printf("correcting the clock: %v", err)
	}
	a.settings.TimeZone = "" // a second scan must not shift it again
}

// readAsLocal returns the moment at which clocks in zone show what UTC shows at t.
func readAsLocal(t time.Time, zone *time.Location) time.Time {
	t = t.UTC()
	return time.Date(t.Year(), t.Month(), t.Day(), t.Hour(), t.Minute(), t.Second(), t.Nanosecond(), zone)
}
