package drivers

import (
	"errors"
	"os"
	"path"
	"path/filepath"
	"strings"
)

// index is what depmod knows about a folder of modules.
type index struct {
	files   map[string]string   // by module
	needs   map[string][]string // modules that must be loaded first
	prefers map[string][]string // names or aliases that should be
	aliases []alias
}

// alias says that a module drives the devices whose modalias matches a pattern.
type alias struct {
	prefix  string // the pattern up to its first wildcard, which rules most devices out cheaply
	pattern string
	module  string
}

func readIndex(dir string) (*index, error) {
	x := &index{files: map[string]string{}, needs: map[string][]string{}, prefers: map[string][]string{}}
	return x, errors.Join(
		eachLine(filepath.Join(dir, "modules.dep"), func(fields []string) {
			file := strings.TrimSuffix(fields[0], ":")
			name := moduleName(file)
			x.files[name] = filepath.Join(dir, file)
			for _, needed := range fields[1:] {
				x.needs[name] = append(x.needs[name], moduleName(needed))
			}
		}),
		eachLine(filepath.Join(dir, "modules.alias"), func(fields []string) {
			if len(fields) == 3 { // alias PATTERN MODULE
				pattern := fields[1]
				x.aliases = append(x.aliases, alias{pattern[:strings.IndexAny(pattern+"*", "*?[")], pattern, fields[2]})
			}
		}),
		eachLine(filepath.Join(dir, "modules.softdep"), func(fields []string) {
			if len(fields) > 3 && fields[2] == "pre:" { // softdep MODULE pre: NAME... [post: NAME...]
				before, _, _ := strings.Cut(strings.Join(fields[3:], " "), "post:")
				x.prefers[fields[1]] = append(x.prefers[fields[1]], strings.Fields(before)...)
			}
		}),
	)
}

func eachLine(file string, take func(fields []string)) error {
	content, err := os.ReadFile(file)
	for line := range strings.Lines(string(content)) {
		if fields := strings.Fields(line); len(fields) > 0 && fields[0][0] != '#' {
			take(fields)
		}
	}
	return err
}

// moduleName turns "kernel/drivers/md/dm-crypt.ko" and "dm-crypt" into "dm_crypt".
func moduleName(file string) string {
	name, _, _ := strings.Cut(path.Base(file), ".ko")
	return strings.ReplaceAll(name, "-", "_")
}

// resolve returns the module of that name, or else those that have the alias.
func (x *index) resolve(wanted string) []string {
	if name := strings.ReplaceAll(wanted, "-", "_"); x.files[name] != "" {
		return []string{name}
	}
	// path.Match would not let a * cross the slash in a PC's model name.
	flat := strings.ReplaceAll(wanted, "/", "_")
	var modules []string
	for _, a := range x.aliases {
		if strings.HasPrefix(wanted, a.prefix) {
			if matched, _ := path.Match(strings.ReplaceAll(a.pattern, "/", "_"), flat); matched {
				modules = append(modules, a.module)
			}
		}
	}
	return modules
}
