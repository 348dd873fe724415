// Package network gets an address by DHCP on every wired link. The guest's NAT
// and a kiosk's store are reached through it, and other PCs reach the appliance:
// it listens while it waits for a guest that moves, and in a lab's swarm.
package network

import (
	"context"
	"log"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv4/nclient4"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/base/wait"
)

const (
	pollInterval = time.Second
	retryPause   = 5 * time.Second
	usualLease   = time.Hour
)

// system is what is done to the PC and its network.
type system interface {
	links() ([]netlink.Link, error)
	raise(netlink.Link)
	// obtain renews a lease, or else asks for a new one.
	obtain(ctx context.Context, link netlink.Link, old *nclient4.Lease) (*nclient4.Lease, error)
	configure(netlink.Link, settings) error
	forget(netlink.Link)
	setNameServers([]net.IP) error
}

// manager decides what each link needs.
type manager struct {
	system
	mutex       sync.Mutex
	nameServers map[int][]net.IP // by the link's index
}

// Network is the PC's way to others.
type Network interface {
	// Run looks after the links that are there and those that come, such as a phone's, until ctx ends.
	Run(ctx context.Context)
	// Addresses returns those at which this PC can be reached. Without any it has no network.
	Addresses() []string
}

// Wired is the Network of cables.
type Wired struct{}

// Run implements Network.
func (Wired) Run(ctx context.Context) { run(ctx, kernel{}) }

// Addresses implements Network.
func (Wired) Addresses() (found []string) {
	addresses, _ := net.InterfaceAddrs() // with none, a page says that there is no network
	for _, address := range addresses {
		if own, ok := address.(*net.IPNet); ok && own.IP.To4() != nil && !own.IP.IsLoopback() {
			found = append(found, own.IP.String())
		}
	}
	return found
}

func run(ctx context.Context, s system) {
	m := &manager{system: s, nameServers: map[int][]net.IP{}}
	var keepers sync.WaitGroup
	defer keepers.Wait()
	kept := map[int]context.CancelFunc{}
	for ctx.Err() == nil {
		links, err := m.links()
		if err != nil {
			log.Printf("listing network links: %v", err)
		}
		connected := map[int]bool{}
		for _, link := range links {
			state := link.Attrs()
			if state.Flags&net.FlagUp == 0 {
				m.raise(link)
			}
			connected[state.Index] = state.RawFlags&unix.IFF_RUNNING != 0 && state.Flags&net.FlagLoopback == 0
			if connected[state.Index] && kept[state.Index] == nil {
				linkCtx, stop := context.WithCancel(ctx)
				kept[state.Index] = stop
				keepers.Go(func() { m.keep(linkCtx, link) })
			}
		}
		for index, stop := range kept {
			if err == nil && !connected[index] {
				stop()
				delete(kept, index)
			}
		}
		_ = wait.Sleep(ctx, pollInterval)
	}
}

// keep holds a lease for as long as the cable is in.
func (m *manager) keep(ctx context.Context, link netlink.Link) {
	defer m.forget(link)
	defer m.resolveWith(link, nil)
	var lease *nclient4.Lease
	for failing := false; ctx.Err() == nil; {
		var err error
		var leased settings
		if lease, err = m.obtain(ctx, link, lease); err == nil {
			leased = settingsOf(lease.ACK)
			m.resolveWith(link, leased.nameServers)
			err = m.configure(link, leased)
		}
		if err == nil {
			log.Printf("%s is connected", link.Attrs().Name)
			failing = false
			_ = wait.Sleep(ctx, max(retryPause, leased.lifetime/2))
			continue
		}
		if !failing {
			log.Printf("%s has no address: %v", link.Attrs().Name, err)
		}
		failing = true
		_ = wait.Sleep(ctx, retryPause)
	}
}

// resolveWith sets a link's name servers. Those of all links are listed, in
// the order of their routes, so that names still resolve when one link goes.
func (m *manager) resolveWith(link netlink.Link, servers []net.IP) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	m.nameServers[link.Attrs().Index] = servers
	var all []net.IP
	for _, index := range slices.Backward(slices.Sorted(maps.Keys(m.nameServers))) {
		all = append(all, m.nameServers[index]...)
	}
	if err := m.setNameServers(all); err != nil {
		log.Printf("setting the name servers: %v", err)
	}
}

// settings are what a lease says, with the usual values where it is silent.
type settings struct {
	address     net.IPNet
	lifetime    time.Duration
	router      net.IP // nil if there is none
	nameServers []net.IP
}

func settingsOf(ack *dhcpv4.DHCPv4) settings {
	s := settings{
		address:  net.IPNet{IP: ack.YourIPAddr, Mask: ack.SubnetMask()},
		lifetime: ack.IPAddressLeaseTime(usualLease), nameServers: slices.DeleteFunc(ack.DNS(), net.IP.IsUnspecified),
	}
	if s.address.Mask == nil {
		s.address.Mask = ack.YourIPAddr.DefaultMask()
	}
	// Some servers fill a field that was left empty with zeros.
	if routers := slices.DeleteFunc(ack.Router(), net.IP.IsUnspecified); len(routers) > 0 {
		s.router = routers[0]
	}
	return s
}
