package screen

import (
	"fmt"
	"image/color"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	tea "charm.land/bubbletea/v2"
	"charm.land/lipgloss/v2"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/dialog"
)

// Palette redefines the console's first eight colours. A font with 512 glyphs
// leaves no others, and no bold.
const Palette = "\033]P0141a24\033]P1f0645a\033]P23cc878\033]P3f0be50\033]P42864c8\033]P58c98aa\033]P6283444\033]P7ebf0f5"

var (
	dark, red, green, amber = lipgloss.Black, lipgloss.Red, lipgloss.Green, lipgloss.Yellow
	blue, grey, slate       = lipgloss.Blue, lipgloss.Magenta, lipgloss.Cyan
	light                   = lipgloss.White

	plain = lipgloss.NewStyle()
	faint = plain.Foreground(grey)
)

const (
	maxColumn  = 78 // the widest that text is easy to read
	maxChoices = 12 // shown at once
)

func accent(tone dialog.Tone) color.Color {
	return [...]color.Color{dialog.Plain: blue, dialog.Good: green, dialog.Warning: amber, dialog.Bad: red}[tone]
}

func ink(tone dialog.Tone) color.Color {
	if tone == dialog.Plain {
		return light
	}
	return accent(tone)
}

func filled(tone dialog.Tone) lipgloss.Style {
	if tone == dialog.Plain {
		return plain.Background(blue).Foreground(light)
	}
	return plain.Background(accent(tone)).Foreground(dark)
}

func (m *model) View() tea.View {
	view := tea.NewView(m.render())
	view.AltScreen, view.DisableBracketedPasteMode = true, true
	return view
}

// render puts the page in a column between a header and a line of keys. The
// question always stays in sight; a body that is too long scrolls.
func (m *model) render() string {
	const frame = 4 // the header, the keys, and a line beside each
	if m.width < 20 || m.height < 12 {
		return ""
	}
	column := min(maxColumn, m.width-4)
	page := m.shown.Page
	title := []string{plain.Foreground(ink(page.Tone)).MaxWidth(column).Render(dialog.Printable(page.Title)),
		plain.Foreground(accent(page.Tone)).Render(strings.Repeat("─", column)), ""}
	question := m.question(column)
	body := lines(bodyOf(page, column))
	room := max(1, m.height-frame-len(title)-len(question))
	hidden := max(0, len(body)-room)
	m.scrolled = min(m.scrolled, hidden)
	body = body[m.scrolled : len(body)-hidden+m.scrolled]
	if m.scrolled < hidden {
		body[len(body)-1] = plain.Foreground(amber).Render("↓ Page Down shows more")
	}

	content := slices.Concat(title, body, question)
	margin := strings.Repeat(" ", (m.width-column)/2)
	rows := make([]string, m.height)
	top := 2 + max(0, m.height-frame-len(content))/3
	for i, line := range content[:min(len(content), m.height-top-1)] {
		rows[top+i] = margin + line
	}
	rows[0] = filled(page.Tone).Width(m.width).Render(margin + "TransPart")
	rows[m.height-1] = margin + faint.MaxWidth(column).Render(keysOf(page))
	return strings.Join(rows, "\n")
}

func lines(blocks []string) []string {
	var all []string
	for _, block := range blocks {
		all = append(append(all, strings.Split(block, "\n")...), "")
	}
	return all
}

func bodyOf(page dialog.Page, column int) (blocks []string) {
	if page.Banner != "" {
		spaced := strings.Join(strings.Split(strings.ToUpper(page.Banner), ""), " ")
		blocks = append(blocks, filled(page.Tone).Width(column).Align(lipgloss.Center).Padding(3, 0).Render(spaced))
	}
	for _, paragraph := range page.Text {
		blocks = append(blocks, plain.Width(column).Render(dialog.Printable(paragraph)))
	}
	var table []string
	for _, row := range page.Rows {
		summary := plain.Foreground(ink(row.Tone)).Render(dialog.Printable(row.Summary))
		room := column - lipgloss.Width(summary)
		name := plain.MaxWidth(room - 3).Render(dialog.Printable(row.Name))
		table = append(table, plain.Width(room).Render(plain.Foreground(ink(row.Tone)).Render("■ ")+name)+summary)
		if row.Detail != "" {
			table = append(table, faint.Width(column).PaddingLeft(2).Render(dialog.Printable(row.Detail)))
		}
	}
	if len(table) > 0 {
		blocks = append(blocks, strings.Join(table, "\n"))
	}
	if page.Status != "" {
		blocks = append(blocks, faint.Width(column).Render(dialog.Printable(page.Status)))
	}
	if page.Progress != nil && page.Progress.Total > 0 {
		blocks = append(blocks, bar(*page.Progress, column))
	}
	return blocks
}

func bar(progress dialog.Progress, column int) string {
	full := int(progress.Fraction() * float64(column))
	amount := fmt.Sprintf("%s of %s", bytesize.Size(progress.Done), bytesize.Size(progress.Total))
	left := ""
	if estimate, known := progress.Left(); known {
		left = "about " + roughly(estimate) + " left"
	}
	return plain.Background(blue).Render(strings.Repeat(" ", full)) + plain.Background(slate).Render(strings.Repeat(" ", column-full)) +
		"\n" + faint.Render(plain.Width(column-len(left)).Render(amount)+left)
}

func roughly(length time.Duration) string {
	if length < 90*time.Second {
		return fmt.Sprintf("%.0f s", max(1, length.Seconds()))
	}
	return fmt.Sprintf("%.0f min", length.Minutes())
}

func (m *model) question(column int) []string {
	if m.shown.Secret {
		text := strings.Repeat("•", utf8.RuneCountInString(m.typed))
		if m.revealed {
			text = dialog.Printable(m.typed)
		}
		runes := []rune(text)
		text = string(runes[max(0, len(runes)-column+6):]) + plain.Background(light).Render(" ")
		return strings.Split(plain.Border(lipgloss.NormalBorder()).BorderForeground(blue).Padding(0, 1).Width(column).Render(text), "\n")
	}
	choices := m.shown.Choices
	shown := min(len(choices), maxChoices, m.height/2)
	first := max(0, min(m.selected-shown/2, len(choices)-shown))
	var rows []string
	for i, choice := range choices[first : first+shown] {
		style, mark := plain, "   "
		if first+i == m.selected {
			style, mark = filled(dialog.Plain), " > "
		}
		rows = append(rows, style.Width(column).Render(plain.MaxWidth(column).Render(mark+dialog.Printable(choice.Label))))
	}
	if shown < len(choices) {
		rows = append(rows, faint.Render(fmt.Sprintf("   %d of %d", m.selected+1, len(choices))))
	}
	return rows
}

func keysOf(page dialog.Page) string {
	switch {
	case page.Secret:
		return "Enter: go on    Tab: show or hide    Esc: back"
	case len(page.Choices) > 1:
		return "↑ ↓: choose    Enter: go on"
	case len(page.Choices) == 1:
		return "Enter: go on"
	}
	return ""
}
