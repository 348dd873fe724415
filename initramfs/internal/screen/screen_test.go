package screen

import (
	"fmt"
	"strings"
	"testing"
	"time"

	tea "charm.land/bubbletea/v2"
	"charm.land/lipgloss/v2"

	"github.com/transpart/transpart/internal/stick/dialog"
)

func showing(page dialog.Page, width, height int) *model {
	m := &model{}
	m.Update(tea.WindowSizeMsg{Width: width, Height: height})
	m.Update(dialog.Shown{Page: page, Turn: 1})
	return m
}

func TestTallPageFitsAndScrollsWithItsQuestionInSight(t *testing.T) {
	page := dialog.Page{Title: "Borrow?", Choices: []dialog.Choice{{Label: "No"}, {Label: "Yes, borrow it"}}}
	for i := range 30 {
		page.Rows = append(page.Rows, dialog.Row{Name: fmt.Sprint("volume", i, strings.Repeat(" long", 30)), Summary: "left alone", Detail: strings.Repeat("why ", 40)})
	}
	for _, size := range [][2]int{{80, 25}, {100, 37}, {240, 67}} {
		m, seen := showing(page, size[0], size[1]), ""
		for range 30 {
			view := m.render()
			if width, height := lipgloss.Size(view); width > size[0] || height != size[1] || !strings.Contains(view, "Yes, borrow it") {
				t.Fatalf("on %v the view is %dx%d:\n%s", size, width, height, view)
			}
			seen += view
			m.press(tea.KeyPressMsg{Code: tea.KeyPgDown})
		}
		for i := range page.Rows {
			if !strings.Contains(seen, fmt.Sprint("volume", i, " ")) {
				t.Errorf("on %v volume %d is never shown", size, i)
			}
		}
	}
}

func TestSecretIsHiddenUntilTabAndGoneOnTheNextPage(t *testing.T) {
	page := dialog.Page{Secret: true}
	m := showing(page, 80, 25)
	for _, key := range []tea.KeyPressMsg{{Code: 'z', Text: "z"}, {Code: 'é', Text: "é"}, {Code: 'ü', Text: "ü"}, {Code: tea.KeyBackspace}} {
		m.press(key)
	}
	m.Update(dialog.Shown{Page: page, Turn: 1})
	if view := m.render(); strings.Contains(view, "zé") || strings.Count(view, "•") != 2 {
		t.Errorf("hidden:\n%s", view)
	}
	if m.press(tea.KeyPressMsg{Code: tea.KeyTab}); !strings.Contains(m.render(), "zé") {
		t.Errorf("revealed:\n%s", m.render())
	}
	if m.Update(dialog.Shown{Page: page, Turn: 2}); m.typed != "" || m.revealed {
		t.Errorf("the next page starts with %q", m.typed)
	}
}

func TestProgressShowsTimeLeft(t *testing.T) {
	view := showing(dialog.Page{Progress: &dialog.Progress{Done: 100 << 20, Total: 400 << 20, Elapsed: 10 * time.Second}}, 80, 25).render()
	if !strings.Contains(view, "100 MiB of 400 MiB") || !strings.Contains(view, "about 30 s left") {
		t.Error(view)
	}
}
