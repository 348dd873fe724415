package store

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func thinned(rule thinning, versions []Version, zone *time.Location) []Version {
	kept := rule.keeps(versions, zone)
	return slices.DeleteFunc(slices.Clone(versions), func(v Version) bool { return !kept[v.Number] })
}

func savedAt(number int, at time.Time, cause Cause) Version {
	v := Version{Number: number, Time: at, Cause: cause}
	if cause == Suspend {
		v.Suspended = &Suspended{}
	}
	return v
}

func TestThinningGoesByTheUsersCalendar(t *testing.T) {
	var versions []Version
	for i, text := range []string{
		"2025-11-30 12:00", "2025-12-28 12:00", // Sundays
		"2025-12-29 12:00", "2026-01-01 12:00", // one week in two years
		"2026-01-05 09:00", "2026-01-05 23:30", "2026-01-06 08:00",
	} {
		at, err := time.Parse("2006-01-02 15:04", text)
		check(t, err)
		versions = append(versions, savedAt(i+1, at, Suspend))
	}
	for _, c := range []struct {
		rule thinning
		zone *time.Location
		want []int
	}{
		{thinning{}, time.UTC, []int{1, 2, 3, 4, 5, 6, 7}},
		{thinning{last: 2}, time.UTC, []int{6, 7}},
		{thinning{daily: 3}, time.UTC, []int{4, 6, 7}},
		{thinning{daily: 3}, time.FixedZone("east", 3600), []int{4, 5, 7}},
		{thinning{weekly: 3}, time.UTC, []int{2, 4, 7}},
		{thinning{last: 2, monthly: 9}, time.UTC, []int{1, 3, 6, 7}},
	} {
		if got := slices.Sorted(maps.Keys(c.rule.keeps(versions, c.zone))); !slices.Equal(got, c.want) {
			t.Errorf("%+v in %v keeps %v, want %v", c.rule, c.zone, got, c.want)
		}
	}
}

// mustStay decides on one version from those after it, in other terms than the policy's.
func mustStay(rule thinning, v Version, later []Version, zone *time.Location) bool {
	leads := func(count int, label func(time.Time) string) bool {
		labels := map[string]bool{}
		for _, l := range later {
			labels[label(l.Time.In(zone))] = true
		}
		return len(labels) < count && !labels[label(v.Time.In(zone))]
	}
	day := func(t time.Time) string { return t.Format(time.DateOnly) }
	return rule == thinning{} || len(later) == 0 || len(later) < rule.last ||
		leads(rule.daily, day) ||
		leads(rule.weekly, func(t time.Time) string { return day(t.AddDate(0, 0, -int(t.Weekday()+6)%7)) }) ||
		leads(rule.monthly, func(t time.Time) string { return t.Format("2006-01") }) ||
		rule.daily+rule.weekly+rule.monthly > 0 && v.Suspended != nil && later[len(later)-1].Cause == Recovered && !slices.ContainsFunc(later, func(l Version) bool { return l.Suspended != nil })
}

func TestThinningKeepsWhatItsRuleSaysOfAnyHistory(t *testing.T) {
	for seed := range uint64(300) {
		random := rand.New(rand.NewPCG(seed, 0))
		rule := thinning{random.IntN(3), random.IntN(5), random.IntN(4), random.IntN(3)}
		zone := time.FixedZone("", (random.IntN(25)-12)*3600)
		clock := time.Date(2026, 11, 1, 0, 0, 0, 0, time.UTC)
		var all, asItWent []Version
		for number := range 1 + random.IntN(40) {
			clock = clock.Add(time.Duration(random.Int64N(int64(time.Hour) << random.IntN(10))))
			v := savedAt(number+1, clock, []Cause{Suspend, PoweredOff, Recovered}[random.IntN(3)])
			if random.IntN(10) == 0 { // a PC whose clock is wrong
				v.Time = clock.AddDate(random.IntN(5)-2, 0, 0)
			}
			all, asItWent = append(all, v), thinned(rule, append(asItWent, v), zone)
		}
		var want []Version
		for i, v := range all {
			if mustStay(rule, v, all[i+1:], zone) {
				want = append(want, v)
			}
		}
		about := fmt.Sprintf("seed %d, %+v", seed, rule)
		got := thinned(rule, all, zone)
		if !slices.Equal(got, want) {
			t.Fatalf("%s: kept %v, want %v", about, got, want)
		}
		if again := thinned(rule, got, zone); !slices.Equal(again, got) {
			t.Fatalf("%s: a second time leaves %d of %d", about, len(again), len(got))
		}
		// Only a suspended version that nothing spoke for at the time may be gone.
		for _, v := range got {
			if !slices.Contains(asItWent, v) && (v.Suspended == nil || all[len(all)-1].Cause != Recovered) {
				t.Fatalf("%s: thinning after each save loses version %d", about, v.Number)
			}
		}
	}
}

func TestPruneKeepsTheSuspendBehindADeadSession(t *testing.T) {
	s, ctx := open(t, t.TempDir()), t.Context()
	w := lock(t, s, "p")
	state := func(n int, suspended *Suspended) State {
		disk, err := overwrite(ctx, w, Image{Size: chunkSize}, 0, numbered(n))
		check(t, err)
		return State{Disk: disk, Suspended: suspended}
	}
	for n := range 2 {
		_, err := w.Commit(ctx, state(n, &Suspended{}), Suspend)
		check(t, err)
	}
	check(t, w.Checkpoint(ctx, state(2, nil)))
	w.Close()
	if result := pruneTo(t, s, PruneOptions{KeepDaily: 1}); !slices.Equal(result.Removed, []Ref{{"p", 1}}) {
		t.Errorf("removed %v", result.Removed)
	}
}

func TestEachKeepOptionHasItsOwnPeriod(t *testing.T) {
	s := open(t, t.TempDir())
	for n := range 4 {
		save(t, s, "p", numbered(n))
	}
	check(t, s.update(t.Context(), func(v *view) error {
		for i, day := range []int{-10, 4, 12, 13} { // the last two are a Monday and a Tuesday
			v.head.Parcels["p"].Versions[i].Time = time.Date(2026, 1, day, 12, 0, 0, 0, time.Local)
		}
		return nil
	}))
	for stays, options := range map[int]PruneOptions{3: {KeepDaily: 2}, 2: {KeepWeekly: 2}, 1: {KeepMonthly: 2}} {
		options.DryRun = true
		want := slices.Delete([]Ref{{"p", 1}, {"p", 2}, {"p", 3}}, stays-1, stays)
		if got := pruneTo(t, s, options).Removed; !slices.Equal(got, want) {
			t.Errorf("%+v removes %v, want %v", options, got, want)
		}
	}
}
