package migrate

import (
	"sync"
	"time"
)

// meter counts what a departure has sent, and how fast.
type meter struct {
	newPhase chan struct{} // has a value after a change of phase

	mutex      sync.Mutex
	phase      Phase
	problem    string
	counts     Summary
	sent       pageSet
	memoryLeft int64
	// The speed is moved over busy. Both fade, so that it follows the link.
	moved int64
	busy  time.Duration
}

// The speed that is assumed until it has been measured weighs as much as this.
const (
	assumedBytes = 256 << 10
	assumedTime  = 25 * time.Millisecond
)

func (m *meter) enter(phase Phase) { m.set(phase, "") }

func (m *meter) stall(cause error) { m.set(Reconnecting, cause.Error()) }

func (m *meter) set(phase Phase, problem string) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	m.phase, m.problem = phase, problem
	select {
	case m.newPhase <- struct{}{}:
	default:
	}
}

func (m *meter) update(change func(*Summary)) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	change(&m.counts)
}

func (m *meter) sentDisk(s span) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	m.counts.DiskBytes += s.length()
	m.counts.ExtraBytes += max(0, s.length()-m.sent.add(s))
}

func (m *meter) sentMemory(bytes int64) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	m.counts.MemoryBytes += bytes
	m.memoryLeft = max(0, m.memoryLeft-bytes)
}

func (m *meter) expectMemory(bytes int64) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	m.memoryLeft = bytes
}

// timed notes how long it took to send some bytes.
func (m *meter) timed(bytes int64, since time.Time) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	if m.moved, m.busy = m.moved+bytes, m.busy+time.Since(since); m.busy > 4*time.Second {
		m.moved, m.busy = m.moved/2, m.busy/2
	}
}

// bytesIn returns how much can be sent in a time.
func (m *meter) bytesIn(duration time.Duration) int64 {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	return int64(m.speed() * duration.Seconds())
}

func (m *meter) speed() float64 {
	return float64(m.moved+assumedBytes) / (m.busy + assumedTime).Seconds()
}

func (m *meter) progress(backlog int64) Progress {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	p := Progress{Phase: m.phase, Problem: m.problem, Done: m.counts.DiskBytes + m.counts.MemoryBytes, Left: backlog + m.memoryLeft}
	if m.busy > 4*assumedTime && m.phase != Reconnecting {
		p.SecondsLeft = float64(p.Left) / m.speed()
	}
	return p
}
