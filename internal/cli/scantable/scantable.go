// Package scantable lays out the report of a scan for people.
package scantable

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/internal/base/bytesize"
)

const (
	lineWidth = 79
	mapWidth  = 64
	indent    = "      "
)

// The cells of a map.
const (
	lentCell    = '+'
	keptCell    = '#'
	refusedCell = 'x'
	outsideCell = '.'
)

// Legend explains a Map.
const Legend = "+ lent   # kept by its owner   x refused   . outside any volume"

// Format returns each disk's map and volumes, and the total.
func Format(disks []freeblocks.Disk, report freeblocks.Report) string {
	var out strings.Builder
	for _, disk := range disks {
		fmt.Fprintf(&out, "%s, %s\n  [%s]\n", disk.Name, bytesize.Size(disk.Size), Map(disk, report, mapWidth))
		writeVolumes(&out, disk, report)
		out.WriteString("\n")
	}
	out.WriteString(Legend + "\n\n")
	switch count := len(report.Extents); {
	case report.Veto != nil:
		out.WriteString(wrap("Nothing on this PC may be borrowed. "+report.Veto.Message, ""))
	case count == 0:
		out.WriteString("Nothing can be borrowed.\n")
	case count == 1:
		fmt.Fprintf(&out, "%s can be borrowed, in 1 extent.\n", bytesize.Size(report.TotalBytes))
	default:
		fmt.Fprintf(&out, "%s can be borrowed, in %d extents.\n", bytesize.Size(report.TotalBytes), count)
	}
	return out.String()
}

// writeVolumes lists every volume that has a part on the disk.
func writeVolumes(out *strings.Builder, disk freeblocks.Disk, report freeblocks.Report) {
	var table strings.Builder
	columns := tabwriter.NewWriter(&table, 0, 0, 2, ' ', 0)
	fmt.Fprintln(columns, "  VOLUME\tTYPE\tLABEL\tSIZE\tLENDS")
	notes := []string{""}
	for _, v := range report.Volumes {
		if v.Disk != disk.Name && !slices.ContainsFunc(v.Spans, func(s freeblocks.Span) bool { return s.Disk == disk.Name }) {
			continue
		}
		lends, note := fmt.Sprintf("%s of %s free", bytesize.Size(v.LentBytes), bytesize.Size(v.FreeBytes)), ""
		switch {
		case v.Disk != disk.Name:
			lends = "see " + v.Disk
		case v.Verdict == freeblocks.Refuse:
			lends = "nothing: " + string(v.Reason)
			if report.Veto == nil || v.Message != report.Veto.Message {
				note = wrap(v.Message, indent)
			}
			if v.Locked {
				note += wrap("Its owner can unlock it. See --key-file and --ask-key.", indent)
			}
		case v.LentBytes == 0 && v.FreeBytes > 0:
			note = wrap("Its runs of free space are too small. See --min-extent and --max-extents.", indent)
		}
		fmt.Fprintf(columns, "  %s\t%s\t%s\t%s\t%s\n", name(v), kind(v), cmp.Or(v.Label, "-"), bytesize.Size(v.Size), lends)
		notes = append(notes, note)
	}
	_ = columns.Flush() // a strings.Builder takes everything
	for i, line := range slices.Collect(strings.Lines(table.String())) {
		out.WriteString(line + notes[i])
	}
}

func name(v freeblocks.Volume) string {
	if v.Name == "" && v.Partition != 0 {
		return strconv.Itoa(v.Partition)
	}
	return cmp.Or(v.Name, "whole disk")
}

func kind(v freeblocks.Volume) string {
	if v.Encryption != "" {
		return v.Type + " in " + v.Encryption
	}
	return v.Type
}

// Map draws a disk in width cells. Each shows what most of its bytes are.
func Map(disk freeblocks.Disk, report freeblocks.Report, width int) string {
	type cell struct{ lending, lent, refused int64 }
	cells := make([]cell, width)
	edge := func(i int) int64 { return int64(float64(disk.Size) * float64(i) / float64(width)) }
	cover := func(name string, offset, length int64, add func(c *cell, bytes int64)) {
		for i := 0; i < width && name == disk.Name; i++ {
			add(&cells[i], max(0, min(offset+length, edge(i+1))-max(offset, edge(i))))
		}
	}
	for _, v := range report.Volumes {
		add := func(c *cell, bytes int64) { c.refused += bytes }
		if v.Verdict == freeblocks.Lend {
			add = func(c *cell, bytes int64) { c.lending += bytes }
		}
		for _, span := range v.Spans {
			cover(span.Disk, span.Offset, span.Length, add)
		}
	}
	lend := func(c *cell, bytes int64) { c.lent += bytes }
	for _, extent := range report.Extents {
		cover(extent.Disk, extent.Offset, extent.Length, lend)
		for _, mirror := range extent.Mirrors {
			cover(mirror.Disk, mirror.Offset, extent.Length, lend)
		}
	}
	line := make([]byte, width)
	for i, c := range cells {
		kept, outside := c.lending-c.lent, edge(i+1)-edge(i)-c.lending-c.refused
		switch max(c.lent, kept, c.refused, outside) {
		case outside:
			line[i] = outsideCell
		case c.refused:
			line[i] = refusedCell
		case kept:
			line[i] = keptCell
		default:
			line[i] = lentCell
		}
	}
	return string(line)
}

func wrap(text, indent string) string {
	var out strings.Builder
	line := ""
	for word := range strings.FieldsSeq(text) {
		if line != "" && len(indent)+len(line)+len(word) >= lineWidth {
			out.WriteString(indent + line + "\n")
			line = ""
		}
		line = strings.TrimPrefix(line+" "+word, " ")
	}
	return out.String() + indent + line + "\n"
}
