package ntfs

import (
	"bytes"
	"encoding/binary"
	"io"
)

// LogState is what $LogFile says about the last shutdown.
type LogState int

const (
	// LogOpen has changes to replay, or restart pages that cannot be trusted.
	LogOpen LogState = iota
	// LogCached has version 2.0, which Windows leaves behind while it keeps
	// the volume's metadata in memory, as under Fast Startup.
	LogCached
	// LogClean was closed, or is empty.
	LogClean
)

type restartPageHeader struct {
	Magic             [4]byte
	_                 [4]byte
	ChkdskLSN         int64
	SystemPageSize    uint32
	LogPageSize       uint32
	RestartAreaOffset uint16
	MinorVer          int16
	MajorVer          int16
}

type restartArea struct {
	CurrentLSN      int64
	LogClients      uint16
	ClientFreeList  uint16
	ClientInUseList uint16
	Flags           uint16
}

const (
	noClient      = 0xFFFF
	volumeIsClean = 0x2
	maxPageSize   = 64 << 10
)

// Log reads the restart pages of $LogFile.
func (v *Volume) Log() (LogState, error) {
	s, err := v.openStream(logRecord, typeData, "")
	if err != nil {
		return LogOpen, err
	}
	head := make([]byte, min(s.size, 2*maxPageSize))
	if _, err := io.ReadFull(io.NewSectionReader(s, 0, s.size), head); err != nil {
		return LogOpen, err
	}
	return logState(head), nil
}

// logState judges the start of a log. Of its two restart pages the later one
// counts, so both must be readable.
func logState(head []byte) LogState {
	if len(head) >= 2*fixupStride && bytes.Count(head, []byte{0xFF}) == len(head) {
		return LogClean
	}
	first, ok := readRestartPage(head)
	if !ok {
		return LogOpen
	}
	second, ok := readRestartPage(head[first.size:])
	switch {
	case !ok || second.size != first.size:
		return LogOpen
	case first.lsn > second.lsn:
		return first.state
	case second.lsn > first.lsn:
		return second.state
	}
	return min(first.state, second.state)
}

type restartPage struct {
	size  int64
	lsn   int64
	state LogState
}

func readRestartPage(raw []byte) (restartPage, bool) {
	var header restartPageHeader
	var area restartArea
	if _, err := binary.Decode(raw, le, &header); err != nil {
		return restartPage{}, false
	}
	page := restartPage{size: int64(header.SystemPageSize)}
	if !powerOfTwo(page.size, fixupStride, min(maxPageSize, int64(len(raw)))) || int64(header.RestartAreaOffset) > page.size {
		return page, false
	}
	raw = raw[:page.size]
	// A page that chkdsk rewrote may have no fixups.
	checked := string(header.Magic[:]) == "CHKD"
	if !checked && string(header.Magic[:]) != "RSTR" || (!checked || le.Uint16(raw[6:]) != 0) && !applyFixups(raw) {
		return page, false
	}
	if _, err := binary.Decode(raw[header.RestartAreaOffset:], le, &area); err != nil {
		return page, false
	}
	if page.lsn = area.CurrentLSN; checked {
		page.lsn = header.ChkdskLSN
	}
	switch {
	case header.MajorVer == 2:
		page.state = LogCached
	case header.MajorVer == 1 && header.MinorVer == 1 && (area.ClientInUseList == noClient || area.Flags&volumeIsClean != 0):
		page.state = LogClean
	}
	return page, true
}
