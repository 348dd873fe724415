// Package power watches the battery and the buttons.
package power

import (
	"io/fs"
	"path"
	"strconv"
	"strings"
)

// Battery is the state of a PC's batteries together.
type Battery struct {
	Percent     int
	Discharging bool
}

// lowPercent leaves a worn battery the minutes that saving a large guest takes.
const lowPercent = 7

// Low reports that it is time to save.
func (b Battery) Low() bool { return b.Discharging && b.Percent <= lowPercent }

// ReadBattery returns the zero Battery for a PC that has none. Of two, the
// fuller counts, since a laptop empties one before it starts on the other.
func ReadBattery(sysfs fs.FS) (battery Battery) {
	supplies, _ := fs.Glob(sysfs, "class/power_supply/*") // the pattern is valid
	plugged := false
	for _, supply := range supplies {
		read := func(attribute string) string {
			content, _ := fs.ReadFile(sysfs, path.Join(supply, attribute)) // supplies differ in what they have
			return strings.TrimSpace(string(content))
		}
		if read("scope") == "Device" { // a mouse's
			continue
		}
		plugged = plugged || (read("type") == "Mains" && read("online") == "1")
		if percent, err := strconv.Atoi(read("capacity")); err == nil && read("type") == "Battery" {
			battery.Percent = max(battery.Percent, percent)
			battery.Discharging = battery.Discharging || read("status") == "Discharging"
		}
	}
	battery.Discharging = battery.Discharging && !plugged
	return battery
}
