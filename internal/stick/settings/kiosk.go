package settings

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"

	"github.com/transpart/transpart/internal/base/bytesize"
)

// Kiosk is the settings with which a PC starts a parcel of a lab's server.
type Kiosk struct {
	Store   string // the URL, or empty for a PC that is no kiosk
	Key     string // a passphrase that only reads
	StoreID string // the identity that the store must have, or empty
	// Keep saves the changes on the user's stick.
	Keep bool
	// Alone keeps the PC out of the swarm.
	Alone bool
	// Warm is the most free space in which the store's chunks stay for the next start.
	Warm int64
}

// On reports whether the PC is a kiosk.
func (k Kiosk) On() bool { return k.Store != "" }

// Discards reports whether the PC is a kiosk that keeps no changes.
func (k Kiosk) Discards() bool { return k.On() && !k.Keep }

var kioskKeys = []key{
	{"store", setStore},
	{"key", func(s *Settings, value string) error { s.Kiosk.Key = value; return nil }},
	{"store-id", setStoreID},
	{"changes", setChanges},
	{"swarm", setSwarm},
	{"warm", setWarm},
}

func setStore(s *Settings, value string) error {
	if value == "" {
		return nil
	}
	address, err := url.Parse(value)
	if err != nil || address.Scheme != "http" && address.Scheme != "https" || address.Hostname() == "" {
		return errors.New(`use a URL such as "http://192.0.2.1:7300"`)
	}
	s.Kiosk.Store = address.String()
	return nil
}

var identitySpelling = regexp.MustCompile(`^([0-9a-f]{32})?$`)

func setStoreID(s *Settings, value string) error {
	if value = strings.ToLower(value); !identitySpelling.MatchString(value) {
		return errors.New("use the identity that `transpart key list` prints")
	}
	s.Kiosk.StoreID = value
	return nil
}

func setChanges(s *Settings, value string) error {
	switch strings.ToLower(value) {
	case "keep", "kept":
		s.Kiosk.Keep = true
	case "discard", "discarded":
	default:
		return errors.New(`use "discard" or "keep"`)
	}
	return nil
}

func setSwarm(s *Settings, value string) error {
	switch strings.ToLower(value) {
	case "no", "false", "off":
		s.Kiosk.Alone = true
	case "yes", "true", "on":
	default:
		return errors.New(`use "yes" or "no"`)
	}
	return nil
}

func setWarm(s *Settings, value string) error {
	switch strings.ToLower(value) {
	case "0", "no", "false", "off":
		return nil
	}
	return setSize(&s.Kiosk.Warm, value, 16*bytesize.MiB)
}

// checkKiosk names the settings that are of no use without another, and unsets them.
func (s *Settings) checkKiosk() (problems []string) {
	k := &s.Kiosk
	switch {
	case !k.On() && *k != Kiosk{}:
		problems, *k = []string{`the settings of a kiosk are not used without store = "URL".`}, Kiosk{}
	case k.On() && (k.Key == "" || s.Parcel == ""):
		problems, *k = []string{"store is not used without both parcel and key. `transpart kiosk` prints the lines."}, Kiosk{}
	case k.Warm > 0 && k.Keep:
		problems, k.Warm = []string{`warm is not used with changes = "keep", since the stick then has all the chunks.`}, 0
	case k.Warm > 0 && s.Consent != Always:
		problems, k.Warm = []string{`warm is not used without consent = "yes", since it leaves data in the PC's free space.`}, 0
	}
	return problems
}

// Line writes one setting. It is all ASCII, which no editor and no reading changes.
func Line(name, value string) string {
	var quoted strings.Builder
	for _, r := range value {
		switch {
		case r == '"' || r == '\\':
			quoted.WriteString(`\` + string(r))
		case r < ' ' || r > '~':
			fmt.Fprintf(&quoted, `\U%08X`, r)
		default:
			quoted.WriteRune(r)
		}
	}
	return fmt.Sprintf("%s = \"%s\"\n", name, &quoted)
}
