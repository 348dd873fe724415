package settings

import (
	"strings"
	"testing"
)

const kioskSample = "store = HTTP://lab:7300\nkey = \"read me\"\nparcel = desk\n"

func TestKioskAsPeopleWriteIt(t *testing.T) {
	for lines, want := range map[string]Kiosk{
		"":                                  {},
		"Changes = Keep\nswarm = false":     {Keep: true, Alone: true},
		"consent = yes\nwarm = 4 GB # each": {Warm: 4 << 30},
		"warm = off\nstore_id = " + strings.Repeat("AB", 16): {StoreID: strings.Repeat("ab", 16)},
	} {
		want.Store, want.Key = "http://lab:7300", "read me"
		if got, problems := Parse([]byte(kioskSample + lines)); got.Kiosk != want || problems != nil {
			t.Errorf("%q gave %+v and %q", lines, got.Kiosk, problems)
		}
	}
}

func TestKioskMistakeIsNamed(t *testing.T) {
	for content, want := range map[string]string{
		`store = "/srv/store"`:                      "use a URL",
		`store = "http://lab"`:                      "both parcel and key",
		`changes = "keep"`:                          "without store",
		kioskSample + `changes = "save"`:            `use "discard" or "keep"`,
		kioskSample + `store-id = "lab"`:            "key list",
		kioskSample + `warm = "4G"`:                 `without consent = "yes"`,
		kioskSample + "consent = yes\nwarm = yes":   "use a size",
		kioskSample + "changes = keep\nwarm = 400M": "the stick then has all",
	} {
		got, problems := Parse([]byte(content))
		if got.Kiosk.Warm != 0 || len(problems) != 1 || !strings.Contains(problems[0], want) {
			t.Errorf("%q gave %+v and %q, want %q", content, got.Kiosk, problems, want)
		}
	}
}
