package lab_test

import (
	"math"
	"testing"

	"github.com/transpart/transpart/isr/internal/testtrace"
)

// model is that of section 3 of the VMTorrent paper, in bytes and seconds.
type model struct {
	// steps are the playback function M: the guest works, and then needs so many new bytes.
	steps []step
	piece float64 // S
	swarm bool
	// service is Q, the one parameter that is fitted.
	service float64
}

type step struct{ work, bytes float64 }

const (
	linkBytes = linkRate * 1e6 / 8
	// roundTrip is what the paper measured at this rate.
	roundTrip = 0.0005
)

// playback scales a boot's reads to the bytes that one PC alone was sent for them.
func playback(requests []testtrace.Request, sent float64) (steps []step) {
	var read float64
	for _, r := range requests {
		if !r.Write {
			read += float64(r.Length)
		}
	}
	before, lasted := requests[0].At, requests[len(requests)-1].At-requests[0].At
	for _, r := range requests {
		if !r.Write {
			steps = append(steps, step{bootWork.Seconds() * float64(r.At-before) / float64(lasted), float64(r.Length) * sent / read})
			before = r.At
		}
	}
	return steps
}

// rate is equation 9, or in a swarm equations 12 and 15. No PC outruns its own link.
func (m model) rate(pcs float64) float64 {
	rate := m.piece / (roundTrip + m.service + pcs*m.piece/linkBytes)
	if m.swarm {
		rate += m.piece / (roundTrip + m.service*math.Sqrt(pcs) + m.piece/linkBytes)
	}
	return min(rate, linkBytes)
}

// seconds is equation 4, or with the swarm's prefetch equation 7.
func (m model) seconds(pcs int) (played float64) {
	rate, fetched := m.rate(float64(pcs)), 0.0
	for _, s := range m.steps {
		if !m.swarm {
			fetched = played
		}
		fetched += s.bytes / rate
		played = max(played+s.work, fetched)
	}
	return played
}

// fit chooses the service time with the least squares of relative error, and returns the largest error left.
func (m *model) fit(measured []outcome) (worst float64) {
	least := math.Inf(1)
	for trial := *m; trial.service < 1; trial.service = max(1e-5, trial.service*1.01) {
		var squares, largest float64
		for _, o := range measured {
			off := trial.seconds(o.pcs)/o.seconds - 1
			squares, largest = squares+off*off, max(largest, math.Abs(off))
		}
		if squares < least {
			*m, least, worst = trial, squares, largest
		}
	}
	return worst
}

// project reports rooms that no one machine can hold.
func project(b *testing.B, m model, requests []testtrace.Request, measured []outcome) {
	if len(measured) < 2 || measured[0].pcs != 1 {
		b.Skip("a projection needs the room of one PC, and a larger one")
	}
	if m.steps = playback(requests, measured[0].sent); !m.swarm {
		m.piece = measured[0].sent / float64(len(m.steps))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(100*m.fit(measured), "worst-fit-%")
	b.ReportMetric(m.service*1000, "Q-ms")
	b.ReportMetric(m.seconds(100), "boot-s@100")
	b.ReportMetric(m.seconds(1000), "boot-s@1000")
}

func TestModelRecoversItsOwnParameter(t *testing.T) {
	for _, swarm := range []bool{false, true} {
		truth := model{steps: []step{{1, 50e6}, {3, 1e6}, {1, 20e6}}, piece: 200e3, swarm: swarm, service: 0.02}
		fitted := model{steps: truth.steps, piece: truth.piece, swarm: swarm}
		worst := fitted.fit([]outcome{{pcs: 1, seconds: truth.seconds(1)}, {pcs: 32, seconds: truth.seconds(32)}})
		if worst > 0.01 || math.Abs(fitted.seconds(1000)/truth.seconds(1000)-1) > 0.01 {
			t.Errorf("swarm %v: Q is %f, off by %f", swarm, fitted.service, worst)
		}
	}
}
