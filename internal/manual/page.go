package manual

import (
	"io"
	"strings"
	"text/template"

	"github.com/alecthomas/kong"
)

var page = template.Must(template.New("page.1").Funcs(template.FuncMap{"roff": roff, "choices": choices, "join": strings.Join}).ParseFS(files, "files/page.1"))

// WritePage writes the man page.
func WritePage(w io.Writer, app *kong.Application, version string) error {
	return page.Execute(w, struct {
		Version  string
		Commands []*kong.Node
	}{version, app.Leaves(true)})
}

// roff makes text one line that the formatter takes literally.
func roff(text string) string {
	return `\&` + strings.NewReplacer(`\`, `\e`, "-", `\-`, "\n", " ", `"`, `\(dq`).Replace(text)
}
