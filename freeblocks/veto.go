package freeblocks

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/transpart/transpart/freeblocks/internal/sleep"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

var errFirmware = volume.Refuse(volume.Hibernated, "The firmware says that Linux is asleep (hibernated), at a place that is encrypted, unreadable or on none of these disks. "+
	"Start Linux and shut it down fully; if this comes again, ask the PC's owner to delete the leftover HibernateLocation in /sys/firmware/efi/efivars.")

// veto returns why the whole host lends nothing, or nil. It names every volume
// with a sign of sleep, since a leftover needs another remedy than a restart.
func (s *scanner) veto() error {
	var sentences []string
	if s.options.Unseen != "" {
		sentences = append(sentences, s.options.Unseen)
	}
	firmwareInDoubt := s.options.HibernateLocation != "" && !s.checkHibernateLocation() || s.options.FirmwareHibernated
	var signs []string
	places := map[string][]string{}
	for _, f := range s.sleepers {
		sign, place := f.refusal.Error(), s.describe(f)
		if places[sign] == nil {
			signs = append(signs, sign)
		}
		if !slices.Contains(places[sign], place) {
			places[sign] = append(places[sign], place)
		}
	}
	for _, sign := range signs {
		cause, remedy, _ := strings.Cut(sign, ". ")
		sentences = append(sentences, fmt.Sprintf("%s, as seen on %s. %s", cause, list(places[sign]), remedy))
	}
	if len(sentences) > 0 {
		return volume.Refuse(volume.Hibernated, "%s", printable(strings.Join(sentences, " ")))
	}
	if firmwareInDoubt {
		return errFirmware
	}
	return nil
}

// list keeps a message within one screen.
func list(places []string) string {
	const most = 3
	if len(places) > most+1 {
		places = append(places[:most:most], fmt.Sprintf("%d more volumes", len(places)-most))
	}
	return strings.Join(places, " and on ")
}

// describe names a volume so that its owner can find it.
func (s *scanner) describe(f finding) string {
	place := s.disks[f.site.disk].Name
	if f.site.partition != 0 {
		place = fmt.Sprintf("partition %d of %s", f.site.partition, place)
	}
	if f.site.name != "" {
		place = f.site.name + " in " + place
	}
	if f.label != "" {
		return fmt.Sprintf(`%s (%s "%s")`, place, f.kind, f.label)
	}
	return fmt.Sprintf("%s (%s)", place, f.kind)
}

// checkHibernateLocation reads the place that the firmware names on every
// volume with that UUID, and reports whether it could. An image there is recorded.
func (s *scanner) checkHibernateLocation() bool {
	location, valid := sleep.ParseLocation(s.options.HibernateLocation)
	if !valid {
		return false
	}
	var found bool
	var doubt error
	for _, f := range s.findings {
		for copy := range f.site.layout.Copies() {
			d := s.device(f.site, copy)
			if volume.ReasonOf(f.refusal) == volume.Ambiguous || !location.IsOn(d, f.kind) {
				continue
			}
			found = true
			if f.refusal = location.Check(d, f.kind); volume.ReasonOf(f.refusal) == volume.Hibernated {
				s.sleepers = append(s.sleepers, f)
			}
			doubt = cmp.Or(doubt, f.refusal)
		}
	}
	return found && doubt == nil
}
