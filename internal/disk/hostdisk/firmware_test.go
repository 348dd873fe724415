package hostdisk

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/internal/testing/testenv"
)

// The command sees a loop device as the SATA disk of a made-up PC.
func TestCommandHeedsTheFirmware(t *testing.T) {
	const uuid = "5a1e0c3b-7d42-4f86-9b10-2c6e8d4fa731"
	image := newImage(t)
	testenv.Run(t, "mkswap", "-q", "-U", uuid, image)
	device := attachedLoop(t, image)
	var info unix.Stat_t
	must(t, unix.Stat(device, &info))
	variable := func(uuid string) []byte {
		raw, err := binary.Append([]byte{7, 0, 0, 0}, binary.LittleEndian, utf16.Encode([]rune(`{"uuid":"`+uuid+`","offset":0}`+"\x00")))
		must(t, err)
		return raw
	}
	for name, c := range map[string]struct {
		remapped string
		variable []byte
		clue     string // in the veto; none if the PC lends
	}{
		"nothing":           {"0", nil, ""},
		"hidden NVMe":       {"1", nil, "Intel Rapid Storage"},
		"leftover variable": {"0", variable(uuid), ""},
		"never written":     {"0", []byte{}, ""},
		"unknown place":     {"0", variable(strings.ReplaceAll(uuid, "5", "6")), "HibernateLocation"},
		"no text":           {"0", []byte{7, 0, 0, 0, 0, 0}, "HibernateLocation"},
	} {
		sys := string(fakeSysfs(t, "ahci/remapped_nvme="+c.remapped, "../bus/pci/devices/0000:00:17.0>ahci", "ahci/sda/size=65536",
			fmt.Sprintf("../dev/block/%d:%d>ahci/sda", unix.Major(info.Rdev), unix.Minor(info.Rdev))))
		if c.variable != nil {
			path := filepath.Join(sys, "firmware/efi/efivars/HibernateLocation-8cf2644b-4b0b-428f-9387-6d876050dc67")
			must(t, os.MkdirAll(filepath.Dir(path), 0o755))
			must(t, os.WriteFile(path, c.variable, 0o644))
		}
		var report freeblocks.Report
		must(t, json.Unmarshal([]byte(testenv.Run(t, "unshare", "--mount", "sh", "-ec", `mount --bind "$0" /sys; exec "$@"`,
			sys, testenv.Binary(t), "scan", "--json", device)), &report))
		if (report.TotalBytes > 0) != (c.clue == "") || c.clue != "" && (report.Veto == nil || !strings.Contains(report.Veto.Message, c.clue)) {
			t.Errorf("%s: %+v, with the veto %v", name, report, report.Veto)
		}
	}
}
