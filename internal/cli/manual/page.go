package manual

import (
	"io"
	"strings"
	"text/template"

	"github.com/alecthomas/kong"
)

var page = template.Must(template.New("page.1").Funcs(template.FuncMap{"roff": roff, "paragraphs": paragraphs}).ParseFS(files, "files/page.1"))

// WritePage writes the man page.
func WritePage(w io.Writer, app *kong.Application, version string) error {
	return page.Execute(w, struct {
		Version  string
		Commands []*kong.Node
	}{version, app.Leaves(true)})
}

// paragraphs sets a command's longer help, in which an indented paragraph is an example of one line.
func paragraphs(text string) string {
	var lines []string
	for paragraph := range strings.SplitSeq(text, "\n\n") {
		if example, found := strings.CutPrefix(paragraph, "\t"); found {
			lines = append(lines, ".IP", ".EX", roff(example), ".EE")
		} else {
			lines = append(lines, ".PP", roff(paragraph))
		}
	}
	return strings.Join(lines, "\n")
}

// roff makes text one line that the formatter takes literally.
func roff(text string) string {
	return `\&` + strings.NewReplacer(`\`, `\e`, "-", `\-`, "\n", " ", `"`, `\(dq`).Replace(text)
}
