package power

import (
	"strings"
	"testing"
	"testing/fstest"
)

func TestBatteryIsLowOnlyWhenThePCIsAboutToStop(t *testing.T) {
	const empty = "BAT0/type=Battery BAT0/capacity=5 BAT0/status=Discharging "
	for supplies, want := range map[string]bool{
		"":                                  false,
		empty:                               true,
		empty + "AC/type=Mains AC/online=0": true,
		empty + "AC/type=Mains AC/online=1": false,
		empty + "BAT0/capacity=40":          false,
		empty + "BAT0/status=Charging":      false,
		empty + "BAT0/scope=Device":         false,
		empty + "BAT1/type=Battery BAT1/capacity=90 BAT1/status=Unknown":  false,
		empty + "mouse/type=Battery mouse/capacity=90 mouse/scope=Device": true,
	} {
		sysfs := fstest.MapFS{}
		for attribute := range strings.FieldsSeq(supplies) {
			name, value, _ := strings.Cut(attribute, "=")
			sysfs["class/power_supply/"+name] = &fstest.MapFile{Data: []byte(value + "\n")}
		}
		if got := ReadBattery(sysfs); got.Low() != want {
			t.Errorf("%q: %+v", supplies, got)
		}
	}
}
