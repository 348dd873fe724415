package settings

import (
	"regexp"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"golang.org/x/text/encoding/unicode"
)

const sample = `# Für unterwegs
layout = "de"
parcel = "büro"
consent = "yes"
swap = "512M"
min-extent = "1M"
max-extents = 5000
checkpoint = "1m"
time-zone = "America/New_York"
`

func sampleSettings() Settings {
	want := Default()
	want.Layout, want.Parcel, want.Consent, want.TimeZone = "de", "büro", Always, "America/New_York"
	want.Swap, want.MinExtent, want.MaxExtents, want.Checkpoint = 512<<20, 1<<20, 5000, time.Minute
	return want
}

func TestFileAsPeopleSaveIt(t *testing.T) {
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, mark).NewEncoder().String(strings.ReplaceAll(sample, "\n", "\r\n"))
		return text
	}
	for name, content := range map[string]string{
		"plain":                    sample,
		"UTF-8 with a mark":        "\ufeff" + sample,
		"CRLF":                     strings.ReplaceAll(sample, "\n", "\r\n"),
		"UTF-16":                   utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16, big-endian":       utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16 without a mark":    utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"a comment in a code page": strings.Replace(sample, "ü", "\xfc", 1),
		"capitals":                 strings.Replace(strings.ToUpper(sample), "BÜRO", "büro", 1),
		"no quotes":                strings.ReplaceAll(sample, `"`, ""),
		"curly quotes":             regexp.MustCompile(`"(.*)"`).ReplaceAllString(sample, "“$1”"),
		"decomposed accents":       strings.ReplaceAll(sample, "ü", "u\u0308"),
		"underscores":              strings.ReplaceAll(sample, "-", "_"),
		"true for yes":             strings.Replace(sample, `"yes"`, "true # asked", 1),
	} {
		for _, file := range []string{"transpart.toml", "TRANSPART.TOML", "Transpart.toml.txt"} {
			got, problems := Load(fstest.MapFS{file: {Data: []byte(content)}})
			if got != sampleSettings() || problems != nil {
				t.Errorf("%s in %s: %+v, %q", name, file, got, problems)
			}
		}
	}
}

func TestMistakeIsNamedAndChangesNothing(t *testing.T) {
	for content, want := range map[string]string{
		`layuot = "de"`:                    `"layuot" is not a setting. Did you mean "layout"?`,
		`checkpoint_interval = "1m"`:       `Did you mean "checkpoint"?`,
		`swap-size = "1G"`:                 `Did you mean "swap"?`,
		`layout = "klingon"`:               "use one of us, gb",
		`consent = "maybe"`:                `use "ask", "yes" or "no"`,
		`swap = 2`:                         "with its unit",
		`checkpoint = 30`:                  "with its unit",
		`max-extents = -1`:                 "whole number",
		`time-zone = "Mars"`:               "Europe/Berlin",
		"\n\nconsent = \"yes":              "line 3",
		"parcel = \"b\xfcro\"":             "line 1 is not UTF-8",
		"[stick]\nconsent = \"yes\"":       "heading [stick]",
		"consent = [\"yes\"]":              `because of "consent"`,
		"swap = \"2G\"\nSWAP = \"1G\"":     "set twice",
		"consent = \"no\"\nconsent = true": "line 2",
	} {
		got, problems := Parse([]byte(content))
		if got != Default() || len(problems) != 1 || !strings.Contains(problems[0], want) {
			t.Errorf("%q gave %+v and %q, want %q", content, got, problems, want)
		}
	}
}

func TestEditedCopyBesideTheTemplateCounts(t *testing.T) {
	files := fstest.MapFS{"transpart.toml": {Data: Template}, "transpart.toml.txt": {Data: []byte(sample)}}
	if got, problems := Load(files); got != sampleSettings() || problems != nil {
		t.Errorf("%+v, %q", got, problems)
	}
	files["transpart.toml"] = &fstest.MapFile{Data: []byte(`layout = "fr"`)}
	if got, problems := Load(files); got.Layout != "fr" || len(problems) != 1 {
		t.Errorf("with two edited files: %+v, %q", got, problems)
	}
}

func TestTemplateShowsEveryKeyAndItsDefault(t *testing.T) {
	enabled := regexp.MustCompile(`(?m)^#(\w)`).ReplaceAll(Template, []byte("$1"))
	want := Default()
	want.Layout, want.Parcel, want.TimeZone = "us", "work", "Europe/Berlin"
	want.Kiosk = Kiosk{Store: "http://192.0.2.1:7300", Key: "the reading passphrase"}
	if got, problems := Parse(enabled); got != want || problems != nil {
		t.Errorf("%+v, %q", got, problems)
	}
	for _, key := range keys {
		if !strings.Contains(string(Template), "\n#"+key.name+" = ") {
			t.Errorf("the template lacks %s", key.name)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample))
	f.Add(Template)
	f.Fuzz(func(t *testing.T, content []byte) {
		if s, _ := Parse(content); s.Checkpoint < time.Second || s.MaxExtents < 1 || s.Swap < 0 || s.MinExtent < 4096 {
			t.Errorf("unusable settings: %+v", s)
		}
	})
}
