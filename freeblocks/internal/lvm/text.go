package lvm

import (
	"strconv"
	"strings"
)

// section is a block in braces of the metadata text.
type section struct {
	name     string
	settings map[string][]value // a single value is a list of one
	children []*section
}

type value struct {
	text     string
	number   int64
	isNumber bool
}

func (s *section) text(key string) string {
	if list := s.settings[key]; len(list) == 1 {
		return list[0].text
	}
	return ""
}

// number returns -1 for a setting that is absent, not a count, or too large to
// be multiplied by a sector's size.
func (s *section) number(key string) int64 {
	if list := s.settings[key]; len(list) == 1 && list[0].isNumber && list[0].number >= 0 && list[0].number < 1<<50 {
		return list[0].number
	}
	return -1
}

func (s *section) texts(keys ...string) []string {
	var texts []string
	for _, key := range keys {
		for _, v := range s.settings[key] {
			texts = append(texts, v.text)
		}
	}
	return texts
}

// within returns the sections inside the child of that name.
func (s *section) within(name string) []*section {
	for _, child := range s.children {
		if child.name == name {
			return child.children
		}
	}
	return nil
}

// parser reads the text format. After a mistake it only returns the end of the text.
type parser struct {
	rest   string
	failed bool
}

const (
	endOfText  = ""
	delimiters = "{}[]=,"
	spaces     = " \t\r\n"
	maxNesting = 8
)

// parse returns nil unless the whole text is well formed, with no name used twice in a section.
func parse(text string) *section {
	text, _, _ = strings.Cut(text, "\x00")
	p := &parser{rest: text}
	root := p.section("", endOfText, 0)
	if p.failed {
		return nil
	}
	return root
}

func (p *parser) fail() { p.rest, p.failed = "", true }

// token returns a delimiter, a word, or a string with its quotes.
func (p *parser) token() string {
	for p.rest = strings.TrimLeft(p.rest, spaces); strings.HasPrefix(p.rest, "#"); p.rest = strings.TrimLeft(p.rest, spaces) {
		_, p.rest, _ = strings.Cut(p.rest, "\n")
	}
	end := strings.IndexAny(p.rest, delimiters+spaces+`#"`)
	switch {
	case end < 0:
		end = len(p.rest)
	case p.rest[0] == '"':
		for end = 1; end < len(p.rest) && p.rest[end] != '"'; end++ {
			if p.rest[end] == '\\' {
				end++
			}
		}
		if end++; end > len(p.rest) {
			p.fail()
			return endOfText
		}
	case end == 0:
		end = 1
	}
	token := p.rest[:end]
	p.rest = p.rest[end:]
	return token
}

func (p *parser) section(name, closer string, depth int) *section {
	s := &section{name: name, settings: map[string][]value{}}
	seen := map[string]bool{}
	for key := p.token(); key != closer && !p.failed; key = p.token() {
		switch next := p.token(); {
		case key == endOfText || strings.ContainsAny(key, delimiters+`"`) || seen[key]:
			p.fail()
		case next == "=":
			s.settings[key] = p.values()
		case next == "{" && depth < maxNesting:
			s.children = append(s.children, p.section(key, "}", depth+1))
		default:
			p.fail()
		}
		seen[key] = true
	}
	return s
}

func (p *parser) values() []value {
	token := p.token()
	if token != "[" {
		return []value{p.value(token)}
	}
	var list []value
	for token = p.token(); token != "]" && !p.failed; token = p.token() {
		if token != "," {
			list = append(list, p.value(token))
		}
	}
	return list
}

func (p *parser) value(token string) value {
	if strings.HasPrefix(token, `"`) {
		return value{text: token[1 : len(token)-1]}
	}
	if token == endOfText || strings.ContainsAny(token, delimiters) {
		p.fail()
	}
	// lvm2 reads a leading zero as octal, and so does base 0.
	number, err := strconv.ParseInt(token, 0, 64)
	return value{text: token, number: number, isNumber: err == nil}
}
