package tracker

import (
	"net/netip"
	"slices"
	"testing"
	"time"
)

func pc(swarm, number byte) Announcement {
	return Announcement{Member: Member{Swarm: ID{swarm}, Peer: ID{number}}, Address: netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, number}), 7301), Wanted: 10}
}

func TestTrackerNamesOnlyLivePeersOfTheSameSwarm(t *testing.T) {
	var tracker Tracker
	began := time.Now()
	announce := func(a Announcement, after time.Duration) []netip.AddrPort {
		answer, err := tracker.Announce(a, began.Add(after))
		if err != nil {
			t.Fatal(err)
		}
		return answer.Peers()
	}
	announce(pc(1, 1), 0) // and then dies
	stopped := pc(1, 2)
	for _, a := range []Announcement{stopped, pc(2, 3), pc(1, 4)} {
		announce(a, peerLife)
	}
	stopped.Stopped = true
	announce(stopped, peerLife)
	if named := announce(pc(1, 5), peerLife+Interval); !slices.Equal(named, []netip.AddrPort{pc(1, 4).Address}) {
		t.Fatalf("named %v", named)
	}
}

func TestClaimPassesOnWhenItsHolderIsSilent(t *testing.T) {
	var tracker Tracker
	began := time.Now()
	for i, c := range []struct {
		pc    byte
		piece int
		after time.Duration
		want  string
	}{
		{1, 7, 0, Granted}, {2, 7, 0, Taken}, {2, 8, 0, Granted}, {1, 7, Renewal, Granted},
		{2, 7, claimLife, Taken}, {2, 7, claimLife + Renewal, Granted},
	} {
		if got := tracker.Claim(Claim{Member: pc(1, c.pc).Member, Piece: c.piece}, began.Add(c.after)); got != c.want {
			t.Errorf("claim %d: %q, want %q", i, got, c.want)
		}
	}
}
