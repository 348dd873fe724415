package drivers

import (
	"io/fs"
	"slices"
	"testing"
	"testing/fstest"

	"github.com/transpart/transpart/internal/tools/debian"
)

func TestModaliasFindsDebiansDriver(t *testing.T) {
	kernel, err := debian.Kernel(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	x, err := readIndex(kernel.ModulesDir)
	if err != nil {
		t.Fatal(err)
	}
	for modalias, want := range map[string]string{
		"pci:v0000144Dd0000A808sv0000144Dsd0000A801bc01sc08i02": "nvme",
		"pci:v00008086d00009A0Bsv00001028sd00000991bc01sc04i00": "vmd",
		"usb:v0781p5583d0100dc00dsc00dp00ic08isc06ip62in00":     "uas",
		"usb:v18D1p4EE3d0510dc00dsc00dp00icE0isc01ip03in00":     "rndis_host",
		"cpu:type:x86,ven0002fam0019mod0050:feature:,0000,00C2": "kvm_amd",
		"dm-crypt": "dm_crypt",
	} {
		if got := x.resolve(modalias); !slices.Contains(got, want) {
			t.Errorf("%s gives %v, want %s", modalias, got, want)
		}
	}
	if got := x.resolve("pci:v0000FFFEd0000FFFEsv00000000sd00000000bcFFsc00i00"); got != nil {
		t.Errorf("an unknown device gets %v", got)
	}
	if !slices.Contains(x.prefers["r8169"], "realtek") || !slices.Contains(x.needs["dm_crypt"], "dm_mod") {
		t.Errorf("r8169 prefers %v, and dm_crypt needs %v", x.prefers["r8169"], x.needs["dm_crypt"])
	}
}

func TestOnlyADiskControllerWithoutADriverIsNamed(t *testing.T) {
	sysfs := fstest.MapFS{"bus/pci/devices/ahci/driver": {Mode: fs.ModeDir}}
	for name, class := range map[string]string{"ahci": "0x010601", "raid": "0x010400", "gpu": "0x030000"} {
		for attribute, value := range map[string]string{"class": class, "vendor": "0x1022", "device": "0x" + name} {
			sysfs["bus/pci/devices/"+name+"/"+attribute] = &fstest.MapFile{Data: []byte(value + "\n")}
		}
	}
	if got := UndrivenControllers(sysfs); !slices.Equal(got, []string{"1022:raid"}) {
		t.Errorf("got %v", got)
	}
}
