// Package settings reads transpart.toml, which people edit on the stick with
// whatever editor their PC has.
package settings

import (
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"
	"time"
	_ "time/tzdata" // the stick has no other copy

	"golang.org/x/text/cases"
	"golang.org/x/text/language"

	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/layout"
)

// Template is the file that a new stick gets. It sets nothing.
//
//go:embed transpart.toml
var Template []byte

// Consent is a standing answer to the question whether to borrow.
type Consent string

// The standing answers.
const (
	Ask    Consent = "ask"
	Always Consent = "yes"
	Never  Consent = "no"
)

// Settings are the appliance's settings.
type Settings struct {
	Layout     string // a Code in Layouts, or empty to ask
	Parcel     string // empty to ask
	Consent    Consent
	Swap       int64
	MinSize    int64
	MinExtent  int64
	MaxExtents int
	Checkpoint time.Duration
	TimeZone   string // in which a Windows PC's clock runs, or empty
	Kiosk      Kiosk
}

// Default returns the settings of a stick that has no file.
func Default() Settings {
	return Settings{
		Consent: Ask, Swap: 2 * bytesize.GiB, MinSize: bytesize.GiB, Checkpoint: 30 * time.Second,
		MinExtent: freeblocks.DefaultMinExtent, MaxExtents: freeblocks.DefaultMaxExtents,
	}
}

// key is a setting's name, and how a value is checked and stored.
type key struct {
	name string
	set  func(s *Settings, value string) error
}

var keys = append([]key{
	{"layout", setLayout},
	{"parcel", func(s *Settings, value string) error { s.Parcel = value; return nil }},
	{"consent", setConsent},
	{"swap", func(s *Settings, value string) error { return setSize(&s.Swap, value, 0) }},
	{"min-size", func(s *Settings, value string) error { return setSize(&s.MinSize, value, 64*bytesize.MiB) }},
	{"min-extent", func(s *Settings, value string) error { return setSize(&s.MinExtent, value, freeblocks.Alignment) }},
	{"max-extents", setMaxExtents},
	{"checkpoint", setCheckpoint},
	{"time-zone", setTimeZone},
}, kioskKeys...)

func setLayout(s *Settings, value string) error {
	var codes []string
	for _, known := range Layouts {
		if strings.EqualFold(value, known.Code) || strings.EqualFold(value, known.Name) {
			s.Layout = known.Code
			return nil
		}
		codes = append(codes, known.Code)
	}
	if value == "" || strings.EqualFold(value, string(Ask)) {
		return nil
	}
	return fmt.Errorf("use one of %s", strings.Join(codes, ", "))
}

func setConsent(s *Settings, value string) error {
	switch strings.ToLower(value) {
	case "ask":
		s.Consent = Ask
	case "yes", "true":
		s.Consent = Always
	case "no", "false":
		s.Consent = Never
	default:
		return errors.New(`use "ask", "yes" or "no"`)
	}
	return nil
}

func setSize(field *int64, value string, least bytesize.Size) error {
	size, err := bytesize.Parse(value)
	if err != nil {
		return errors.New(`use a size such as "512M" or "2G"`)
	}
	// Someone who writes swap = 2 does not mean two bytes.
	if size < least || (size > 0 && size < freeblocks.Alignment) {
		return fmt.Errorf(`use a size of at least %s, with its unit, such as "512M"`, max(least, freeblocks.Alignment))
	}
	*field = int64(size)
	return nil
}

func setMaxExtents(s *Settings, value string) error {
	count, err := strconv.Atoi(value)
	if err != nil || count < 1 {
		return errors.New("use a whole number such as 100000")
	}
	s.MaxExtents = count
	return nil
}

func setCheckpoint(s *Settings, value string) error {
	interval, err := time.ParseDuration(strings.ToLower(strings.ReplaceAll(value, " ", "")))
	if err != nil || interval < time.Second {
		return errors.New(`use a time of at least a second, with its unit, such as "30s" or "5m"`)
	}
	s.Checkpoint = interval
	return nil
}

func setTimeZone(s *Settings, value string) error {
	value = strings.ReplaceAll(value, " ", "_")
	words := strings.Split(strings.ToLower(value), "_")
	for i, word := range words {
		words[i] = cases.Title(language.Und).String(word)
	}
	for _, name := range []string{value, strings.Join(words, "_"), strings.ToUpper(value)} {
		if _, err := time.LoadLocation(name); err == nil {
			s.TimeZone = name
			return nil
		}
	}
	return errors.New(`use a name such as "Europe/Berlin" or "America/New_York"`)
}

// IsFileName reports whether a file at the top of the boot partition holds
// settings. Notepad adds .txt to a name, and Windows hides that it did.
func IsFileName(name string) bool {
	return strings.TrimSuffix(strings.ToLower(name), ".txt") == layout.SettingsFile
}

// Load reads the settings at the top of the boot partition. Each problem is a
// sentence for the user, and leaves the setting concerned at its default.
func Load(partition fs.FS) (s Settings, problems []string) {
	entries, err := fs.ReadDir(partition, ".")
	if err != nil {
		return Default(), []string{err.Error()}
	}
	s, source := Default(), ""
	for _, entry := range entries {
		if !IsFileName(entry.Name()) {
			continue
		}
		content, err := fs.ReadFile(partition, entry.Name())
		if err != nil {
			problems = append(problems, err.Error())
			continue
		}
		found, faults := Parse(content)
		for _, fault := range faults {
			problems = append(problems, entry.Name()+": "+fault)
		}
		switch {
		case found == Default() || found == s: // such as the template, beside an edited copy
		case source == "":
			s, source = found, entry.Name()
		default:
			problems = append(problems, fmt.Sprintf("%s is ignored because %s has settings too. Delete one of them.", entry.Name(), source))
		}
	}
	return s, problems
}

// Parse reads one file's content.
func Parse(content []byte) (s Settings, problems []string) {
	s = Default()
	pairs, err := decode(content)
	if err != nil {
		return s, []string{err.Error()}
	}
	seen := map[string]bool{}
	for _, pair := range pairs {
		name := strings.NewReplacer("_", "-", " ", "-").Replace(strings.ToLower(pair.name))
		index := slices.IndexFunc(keys, func(k key) bool { return k.name == name })
		switch {
		case index < 0:
			problems = append(problems, fmt.Sprintf("%q is not a setting. Did you mean %q?", pair.name, nearestKey(name)))
		case seen[name]:
			problems = append(problems, fmt.Sprintf("%q is set twice. Delete one of the lines.", name))
		default:
			seen[name] = true
			if err := keys[index].set(&s, strings.TrimSpace(pair.value)); err != nil {
				problems = append(problems, fmt.Sprintf("%s cannot be %q: %v.", name, pair.value, err))
			}
		}
	}
	problems = append(problems, s.checkKiosk()...)
	return s, problems
}

func nearestKey(name string) string {
	// Under a [heading], the last part is what was meant.
	name = name[strings.LastIndex(name, ".")+1:]
	return slices.MinFunc(keys, func(a, b key) int { return distance(name, a.name) - distance(name, b.name) }).name
}

// distance counts the letters that a and b do not share, in order.
func distance(a, b string) int {
	shared := make([]int, len(b)+1)
	for i := range len(a) {
		diagonal := 0
		for j := range len(b) {
			next := max(shared[j], shared[j+1])
			if a[i] == b[j] {
				next = diagonal + 1
			}
			diagonal, shared[j+1] = shared[j+1], next
		}
	}
	return len(a) + len(b) - 2*shared[len(b)]
}
