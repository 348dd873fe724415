// Command plot turns the output of `make bench` into the bar charts of
// docs/performance.md. It reads standard input and writes SVG.
package main

import (
	"fmt"
	"io"
	"log"
	"os"
	"regexp"
	"strconv"
	"strings"
)

// chart shows one metric for each row of a benchmark.
type chart struct{ title, benchmark, metric string }

var charts = []chart{
	{"Seconds that a boot and three launches wait for a 31/7 MB/s stick", "Start/31-7", "stall-s"},
	{"Seconds to save the disk to that stick after 500 MiB of changes", "Suspend/31-7", "suspend-s"},
	{"Hit ratio in percent when switching applications, with no profile", "Switch", "hit-%"},
}

const (
	width, labelWidth, longestBar = 640, 140, 440
	rowHeight                     = 22
)

type bar struct {
	name  string
	value float64
}

func (c chart) bars(results string) (bars []bar, largest float64) {
	// Go appends the number of cores to a benchmark's name.
	line := regexp.MustCompile(`(?m)^Benchmark` + regexp.QuoteMeta(c.benchmark) +
		`/(\S+?)(?:-\d+)?\s.*\s([\d.]+) ` + regexp.QuoteMeta(c.metric))
	for _, match := range line.FindAllStringSubmatch(results, -1) {
		if value, err := strconv.ParseFloat(match[2], 64); err == nil {
			bars, largest = append(bars, bar{match[1], value}), max(largest, value)
		}
	}
	return bars, largest
}

func draw(results string) (string, error) {
	var body strings.Builder
	y := 0
	for _, c := range charts {
		bars, largest := c.bars(results)
		if largest == 0 {
			return "", fmt.Errorf("the input has no %s of Benchmark%s: give it the output of `make bench`", c.metric, c.benchmark)
		}
		y += rowHeight * 3 / 2
		fmt.Fprintf(&body, "<text x='12' y='%d' font-weight='bold'>%s</text>\n", y-4, c.title)
		for _, b := range bars {
			colour, length := "#a8b0b8", max(b.value/largest*longestBar, 1)
			if b.name == "transpart" {
				colour = "#1f6feb"
			}
			y += rowHeight
			fmt.Fprintf(&body, "<text x='%d' y='%d' text-anchor='end'>%s</text>", labelWidth-8, y, b.name)
			fmt.Fprintf(&body, "<rect x='%d' y='%d' width='%.0f' height='16' fill='%s'/>", labelWidth, y-13, length, colour)
			fmt.Fprintf(&body, "<text x='%.0f' y='%d'>%.1f</text>\n", labelWidth+length+6, y, b.value)
		}
		y += rowHeight / 2
	}
	return fmt.Sprintf("<svg xmlns='http://www.w3.org/2000/svg' width='%d' height='%d' font-family='sans-serif' font-size='13'>\n"+
		"<rect width='100%%' height='100%%' fill='white'/>\n%s</svg>\n", width, y+rowHeight/2, &body), nil
}

func main() {
	log.SetFlags(0)
	results, err := io.ReadAll(os.Stdin)
	if err != nil {
		log.Fatal(err)
	}
	svg, err := draw(string(results))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print(svg)
}
