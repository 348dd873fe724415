// Package manual derives shell completion and the man page from the command's
// grammar, so that neither can fall behind it.
package manual

import (
	"embed"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

//go:embed files
var files embed.FS

// Script returns what makes a shell (bash, zsh or fish) ask the command for completions.
func Script(shell string) ([]byte, error) { return files.ReadFile("files/completion." + shell) }

// Complete returns the words that may stand for the last of words, which
// follow the program's name. With none, the shell offers file names.
func Complete(app *kong.Application, words []string) []string {
	if len(words) == 0 {
		return nil
	}
	node, partial := app.Node, words[len(words)-1]
	var (
		awaiting  *kong.Flag // the flag whose value comes next
		arguments int
	)
	for _, word := range words[:len(words)-1] {
		switch {
		case word == "=": // bash splits --flag=value in three
		case awaiting != nil:
			awaiting = nil
		case strings.HasPrefix(word, "-"):
			if flag := findFlag(node, word); flag != nil && !flag.IsBool() {
				awaiting = flag
			}
		default:
			if i := slices.IndexFunc(node.Children, func(child *kong.Node) bool { return child.Name == word }); i >= 0 {
				node = node.Children[i]
			} else {
				arguments++
			}
		}
	}

	var candidates []string
	name, _, assigned := strings.Cut(partial, "=")
	switch {
	case awaiting != nil:
		candidates, partial = choices(awaiting.Value, ""), strings.TrimPrefix(partial, "=")
	case assigned && findFlag(node, name) != nil:
		candidates = choices(findFlag(node, name).Value, name+"=")
	case strings.HasPrefix(partial, "-"):
		for _, flag := range slices.Concat(node.AllFlags(true)...) {
			candidates = append(candidates, "--"+flag.Name)
		}
	case arguments < len(node.Positional):
		candidates = choices(node.Positional[arguments], "")
	case arguments == 0:
		for _, child := range node.Children {
			if !child.Hidden {
				candidates = append(candidates, child.Name)
			}
		}
	}
	slices.Sort(candidates)
	return slices.DeleteFunc(candidates, func(word string) bool { return !strings.HasPrefix(word, partial) })
}

func findFlag(node *kong.Node, word string) *kong.Flag {
	for _, flag := range slices.Concat(node.AllFlags(false)...) {
		if word == "--"+flag.Name || flag.Short != 0 && word == "-"+string(flag.Short) {
			return flag
		}
	}
	return nil
}

// choices returns the values of an enumeration, each after prefix.
func choices(value *kong.Value, prefix string) []string {
	var words []string
	for _, choice := range value.EnumSlice() {
		if choice != "" {
			words = append(words, prefix+choice)
		}
	}
	return words
}
