package network

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv4/nclient4"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	_ "github.com/transpart/transpart/internal/testing/testenv" // keeps the user's environment out
)

// room is a PC with a loopback link and two cards. Card n leads to the network 10.0.n.0.
type room struct {
	sync.Mutex
	cable, up       [4]bool
	silent, failing bool // the DHCP servers; the list of links
	asked, renewed  int
	addresses       map[int]string
	nameServers     []net.IP
}

const loopback, builtIn, phone = 1, 2, 3

func (r *room) links() (links []netlink.Link, _ error) {
	r.Lock()
	defer r.Unlock()
	if r.failing {
		return nil, errors.New("interrupted")
	}
	for index := loopback; index <= phone; index++ {
		state := netlink.LinkAttrs{Index: index}
		if r.up[index] {
			state.Flags = net.FlagUp
		}
		if index == loopback {
			state.Flags |= net.FlagLoopback
		}
		if r.up[index] && (r.cable[index] || index == loopback) {
			state.RawFlags = unix.IFF_RUNNING
		}
		links = append(links, &netlink.Device{LinkAttrs: state})
	}
	return links, nil
}

func (r *room) with(change func()) {
	r.Lock()
	defer r.Unlock()
	change()
}

func (r *room) raise(link netlink.Link) { r.with(func() { r.up[link.Attrs().Index] = true }) }

func (r *room) obtain(_ context.Context, link netlink.Link, old *nclient4.Lease) (*nclient4.Lease, error) {
	r.Lock()
	defer r.Unlock()
	if r.asked++; r.silent {
		return nil, errors.New("no answer")
	} else if old != nil {
		r.renewed++
	}
	n := byte(link.Attrs().Index)
	ack, err := dhcpv4.New(dhcpv4.WithYourIP(net.IPv4(10, 0, n, 9)), dhcpv4.WithNetmask(net.CIDRMask(24, 32)),
		dhcpv4.WithDNS(net.IPv4(10, 0, n, 1)), dhcpv4.WithLeaseTime(600))
	return &nclient4.Lease{ACK: ack}, err
}

func (r *room) configure(link netlink.Link, s settings) error {
	r.with(func() { r.addresses[link.Attrs().Index] = s.address.String() })
	return nil
}

func (r *room) forget(link netlink.Link) { r.with(func() { delete(r.addresses, link.Attrs().Index) }) }

func (r *room) setNameServers(servers []net.IP) error {
	r.with(func() { r.nameServers = servers })
	return nil
}

// inRoom runs a story in which each step makes a change, lets time pass, and compares addresses and name servers.
func inRoom(t *testing.T, story func(r *room, step func(change func(), wait time.Duration, want string))) {
	synctest.Test(t, func(t *testing.T) {
		r := &room{addresses: map[int]string{}}
		go run(t.Context(), r)
		story(r, func(change func(), wait time.Duration, want string) {
			t.Helper()
			r.with(change)
			time.Sleep(wait)
			synctest.Wait()
			if got := fmt.Sprint(slices.Sorted(maps.Values(r.addresses)), r.nameServers); got != want {
				t.Fatalf("got %s, want %s", got, want)
			}
		})
	})
}

func TestLinksComeAndGo(t *testing.T) {
	inRoom(t, func(r *room, step func(func(), time.Duration, string)) {
		const soon = 3 * pollInterval
		step(func() {}, soon, "[] []")
		step(func() { r.cable[builtIn] = true }, soon, "[10.0.2.9/24] [10.0.2.1]")
		step(func() { r.cable[phone] = true }, soon, "[10.0.2.9/24 10.0.3.9/24] [10.0.3.1 10.0.2.1]")
		step(func() { r.cable[phone] = false }, soon, "[10.0.2.9/24] [10.0.2.1]")
		step(func() { r.failing = true }, soon, "[10.0.2.9/24] [10.0.2.1]")
		step(func() { r.failing, r.cable[builtIn] = false, false }, soon, "[] []")
		step(func() { r.cable[builtIn] = true }, soon, "[10.0.2.9/24] [10.0.2.1]")
	})
}

func TestALateServerIsFoundAndItsLeaseRenewed(t *testing.T) {
	inRoom(t, func(r *room, step func(func(), time.Duration, string)) {
		step(func() { r.cable[builtIn], r.silent = true, true }, time.Minute, "[] []")
		if r.asked < 2 || r.asked > 15 {
			t.Errorf("asked %d times in a minute", r.asked)
		}
		step(func() { r.silent = false }, 2*retryPause, "[10.0.2.9/24] [10.0.2.1]")
		step(func() {}, 11*time.Minute, "[10.0.2.9/24] [10.0.2.1]")
		if r.renewed != 2 {
			t.Errorf("a lease of 10 minutes was renewed %d times in 11", r.renewed)
		}
	})
}

func TestSparseLeases(t *testing.T) {
	router := net.IPv4(192, 168, 1, 1)
	for want, options := range map[string][]dhcpv4.Modifier{
		"192.168.1.9/24 1h0m0s <nil> []":       nil,
		"192.168.1.9/24 1h0m0s 192.168.1.1 []": {dhcpv4.WithRouter(net.IPv4zero, router), dhcpv4.WithDNS(net.IPv4zero)},
		"192.168.1.9/32 1m0s 192.168.1.1 []":   {dhcpv4.WithRouter(router), dhcpv4.WithNetmask(net.CIDRMask(32, 32)), dhcpv4.WithLeaseTime(60)},
	} {
		ack, err := dhcpv4.New(append(options, dhcpv4.WithYourIP(net.IPv4(192, 168, 1, 9)))...)
		if err != nil {
			t.Fatal(err)
		}
		if s := settingsOf(ack); fmt.Sprint(&s.address, s.lifetime, s.router, s.nameServers) != want {
			t.Errorf("got %+v, want %s", s, want)
		}
	}
}
