package image

import (
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/disk/hostdisk"
)

func TestOnlyAWholeIdlePlugInDriveMayBeOverwritten(t *testing.T) {
	if err := refuse(hostdisk.Drive{PlugIn: true}); err != nil {
		t.Error(err)
	}
	for want, drive := range map[string]hostdisk.Drive{
		"Some SSD 1 GiB) is an internal disk": {Model: "Some SSD", Size: 1 << 30},
		"is a partition":                      {PlugIn: true, Partition: true},
		"is mounted":                          {PlugIn: true, InUse: true},
	} {
		if err := refuse(drive); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: %v", drive, err)
		}
	}
}
