package migrate

import (
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestPageSetAgreesWithAnArray(t *testing.T) {
	const pages = 3*leafBytes/pageSize + 5
	rapid.Check(t, func(t *rapid.T) {
		var set pageSet
		var model [pages]bool
		draw := func() span {
			start := rapid.Int64Range(0, pages*pageSize-1).Draw(t, "start")
			return span{start, rapid.Int64Range(start+1, pages*pageSize).Draw(t, "end")}
		}
		for range 12 {
			s, add := draw(), rapid.Bool().Draw(t, "add")
			if add {
				set.add(s)
			} else {
				set.remove(s)
			}
			for page := s.start / pageSize; page*pageSize < s.end; page++ {
				model[page] = add
			}
			var all, want []span
			var bytes int64
			s = draw()
			for page, in := range model {
				if run := spanAt(int64(page)*pageSize, pageSize); in {
					if all, bytes = appendJoined(all, run), bytes+pageSize; run.within(s).length() > 0 {
						want = appendJoined(want, run)
					}
				}
			}
			if !slices.Equal(set.runs(s), want) || set.touches(s) != (want != nil) || !slices.Equal(set.all(), all) || set.bytes() != bytes {
				t.Fatalf("within %v: got %v, want %v", s, set.runs(s), want)
			}
		}
	})
}

func TestPairingCodeAsPeopleTypeIt(t *testing.T) {
	for _, typed := range []string{"7K0M1-Q94TD", "7k0m1q94td", " 7KOMl Q94TD\n", "7K-oM-IQ-94-TD"} {
		if code, err := ParseCode(typed); code != "7K0M1-Q94TD" {
			t.Errorf("%q gave %q, %v", typed, code, err)
		}
	}
	for _, typed := range []string{"", "7K0M1-Q94T", "7K0M1-Q94TDD", "7K0MU-Q94TD", "7K0é-Q94TD"} {
		if _, err := ParseCode(typed); err == nil {
			t.Errorf("%q was accepted", typed)
		}
	}
	code := NewCode()
	if parsed, _ := ParseCode(strings.ToLower(code)); parsed != code || code == NewCode() {
		t.Errorf("the code %q reads as %q, or came twice", code, parsed)
	}
}

func FuzzMessages(f *testing.F) {
	const size = 1<<30 + 512
	f.Add(appendNumber(appendNumber(nil, 4096), size))
	f.Add(appendNumber(appendNumber(nil, 1<<63-1), -1))
	f.Add(offer{chunk: 3}.appendTo(nil))
	f.Fuzz(func(t *testing.T, payload []byte) {
		spans, _ := parseSpans(payload, size)
		if s, data, err := parseData(payload, size); err == nil {
			spans = append(spans, spanAt(s.start, int64(len(data))))
		}
		offers, _ := parseOffers(payload, size/pageSize)
		for _, o := range offers {
			spans = append(spans, spanAt(o.chunk*pageSize, pageSize))
		}
		for _, s := range spans {
			if s.start < 0 || s.end <= s.start || s.end > size {
				t.Fatalf("%+v is not on the disk", s)
			}
		}
	})
}
