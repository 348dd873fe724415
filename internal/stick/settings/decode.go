package settings

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/BurntSushi/toml"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
	"golang.org/x/text/unicode/norm"
)

// pair is a line of the file. A number or a truth value is as it was written.
type pair struct{ name, value string }

// typography undoes what editors do to text while it is typed.
var typography = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u201c", `"`, "\u201d", `"`, "\u201e", `"`,
	"\u2018", "'", "\u2019", "'", "\u00a0", " ", "\ufeff", "", "\x1a", "")

// unquoted is a line whose value has no quotes. TOML forbids `swap = 2G`, but it can mean only one thing.
var unquoted = regexp.MustCompile(`^(\s*[\w-]+\s*=\s*)([^\s"'#\[{][^"#]*?)(\s*(?:#.*)?)$`)

// decode returns the file's settings in order.
func decode(content []byte) ([]pair, error) {
	text, _, err := transform.Bytes(unicode.BOMOverride(unmarkedEncoding(content).NewDecoder()), content)
	if err != nil {
		return nil, err
	}
	lines := strings.Split(typography.Replace(string(text)), "\n")
	for i, line := range lines {
		if strings.HasPrefix(strings.TrimSpace(line), "#") {
			lines[i] = "" // a comment may be in any encoding
		} else if !utf8.ValidString(line) {
			return nil, fmt.Errorf("line %d is not UTF-8. Save the file again, and choose UTF-8 as its encoding.", i+1)
		} else if match := unquoted.FindStringSubmatch(line); match != nil {
			lines[i] = match[1] + strconv.Quote(match[2])
		}
	}
	var values map[string]toml.Primitive
	meta, err := toml.Decode(norm.NFC.String(strings.Join(lines, "\n")), &values)
	if syntax, ok := errors.AsType[toml.ParseError](err); ok {
		return nil, fmt.Errorf(`line %d cannot be read (%s), so no setting is used. Write each as name = "value".`, syntax.Position.Line, syntax.Message)
	} else if err != nil {
		return nil, err
	}
	var pairs []pair
	for _, name := range meta.Keys() {
		var value string
		switch {
		case len(name) > 1:
			return nil, fmt.Errorf("no setting is used, because of the heading [%s]. Delete it.", name[0])
		case meta.Type(name...) == "Hash":
		case meta.PrimitiveDecode(values[name[0]], &value) != nil:
			return nil, fmt.Errorf(`no setting is used, because of %q. Write each as name = "value".`, name[0])
		default:
			pairs = append(pairs, pair{name[0], value})
		}
	}
	return pairs, nil
}

// unmarkedEncoding is that of a file with no byte-order mark. The first
// character is ASCII, so in UTF-16 one of its two bytes is zero.
func unmarkedEncoding(content []byte) encoding.Encoding {
	switch bytes.IndexByte(content, 0) {
	case 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case 1:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	return encoding.Nop
}
