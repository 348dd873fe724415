package store

import (
	"slices"
	"time"
)

// thinning says which versions of a parcel stay. The zero value keeps all.
type thinning struct {
	last, daily, weekly, monthly int
}

// period is a day, a week or a month, by its number within a year.
type period struct{ year, number int }

func dayOf(t time.Time) period   { return period{t.Year(), t.YearDay()} }
func monthOf(t time.Time) period { return period{t.Year(), int(t.Month())} }

func weekOf(t time.Time) period {
	year, week := t.ISOWeek()
	return period{year, week}
}

// keeps returns the numbers of those versions, given oldest first, that stay.
//
// A borrowed PC's clock may be years off. So the numbers say which version is
// the newer, and times only which share a period. Periods without a version do
// not count, so a stick loses nothing by lying in a drawer.
func (r thinning) keeps(versions []Version, zone *time.Location) map[int]bool {
	kept := map[int]bool{}
	if len(versions) == 0 {
		return kept
	}
	last := max(r.last, 1)
	if max(r.last, r.daily, r.weekly, r.monthly) < 1 {
		last = len(versions)
	}
	for _, v := range versions[max(0, len(versions)-last):] {
		kept[v.Number] = true
	}
	newestOfEach := func(periodOf func(time.Time) period, count int) {
		seen := map[period]bool{}
		for _, v := range slices.Backward(versions) {
			if p := periodOf(v.Time.In(zone)); len(seen) < count && !seen[p] {
				seen[p], kept[v.Number] = true, true
			}
		}
	}
	newestOfEach(dayOf, r.daily)
	newestOfEach(weekOf, r.weekly)
	newestOfEach(monthOf, r.monthly)
	// A recovered disk is as after a power cut, and its user may want to go back.
	// A plain count is taken at its word: it is how a full stick gets room.
	if newest := len(versions) - 1; versions[newest].Cause == Recovered && max(r.daily, r.weekly, r.monthly) > 0 {
		for _, v := range slices.Backward(versions[:newest]) {
			if v.Suspended != nil {
				kept[v.Number] = true
				break
			}
		}
	}
	return kept
}
