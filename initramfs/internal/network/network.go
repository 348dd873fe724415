// Package network gets an address by DHCP on every wired link, so that the
// guest's NAT has a way out. The appliance itself listens on nothing.
package network

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"os"
	"sync"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv4/nclient4"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	pollInterval = time.Second
	retryPause   = 5 * time.Second
	usualLease   = time.Hour
)

// Run looks after the links that are there and those that come, such as a
// phone's, until ctx ends.
func Run(ctx context.Context) {
	var keepers sync.WaitGroup
	defer keepers.Wait()
	kept := map[int]context.CancelFunc{}
	for ctx.Err() == nil {
		links, err := netlink.LinkList()
		if err != nil {
			log.Printf("listing network links: %v", err)
		}
		connected := map[int]bool{}
		for _, link := range links {
			state := link.Attrs()
			if state.Flags&net.FlagUp == 0 {
				_ = netlink.LinkSetUp(link) // one that lacks its firmware stays down
			}
			connected[state.Index] = state.RawFlags&unix.IFF_RUNNING != 0 && state.Flags&net.FlagLoopback == 0
			if connected[state.Index] && kept[state.Index] == nil {
				linkCtx, stop := context.WithCancel(ctx)
				kept[state.Index] = stop
				keepers.Go(func() { keep(linkCtx, link) })
			}
		}
		for index, stop := range kept {
			if err == nil && !connected[index] {
				stop()
				delete(kept, index)
			}
		}
		pause(ctx, pollInterval)
	}
}

func pause(ctx context.Context, length time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(length):
	}
}

// keep holds a lease for as long as the cable is in.
func keep(ctx context.Context, link netlink.Link) {
	defer forget(link, nil)
	var lease *nclient4.Lease
	for failing := false; ctx.Err() == nil; {
		var err error
		if lease, err = obtain(ctx, link.Attrs().Name, lease); err == nil {
			err = configure(link, lease.ACK)
		}
		if err == nil {
			log.Printf("%s is connected", link.Attrs().Name)
			failing = false
			pause(ctx, max(retryPause, lease.ACK.IPAddressLeaseTime(usualLease)/2))
			continue
		}
		if !failing {
			log.Printf("%s has no address: %v", link.Attrs().Name, err)
		}
		failing = true
		pause(ctx, retryPause)
	}
}

// obtain renews a lease, or else asks for a new one.
func obtain(ctx context.Context, name string, old *nclient4.Lease) (*nclient4.Lease, error) {
	client, err := nclient4.New(name)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	if old != nil {
		if lease, err := client.Renew(ctx, old); err == nil {
			return lease, nil
		}
	}
	return client.Request(ctx)
}

func configure(link netlink.Link, ack *dhcpv4.DHCPv4) error {
	mask := ack.SubnetMask()
	if mask == nil {
		mask = ack.YourIPAddr.DefaultMask()
	}
	forget(link, ack.YourIPAddr)
	// The kernel drops the address when the lease runs out.
	seconds := int(ack.IPAddressLeaseTime(usualLease).Seconds())
	err := netlink.AddrReplace(link, &netlink.Addr{IPNet: &net.IPNet{IP: ack.YourIPAddr, Mask: mask}, ValidLft: seconds, PreferedLft: seconds})
	if routers := ack.Router(); len(routers) > 0 {
		// Of two links, the one that was plugged in last has the lower metric.
		index := link.Attrs().Index
		err = errors.Join(err, netlink.RouteReplace(&netlink.Route{LinkIndex: index, Gw: routers[0], Priority: 1<<16 - index, Flags: int(netlink.FLAG_ONLINK)}))
	}
	var servers []byte
	for _, server := range ack.DNS() {
		servers = fmt.Appendf(servers, "nameserver %s\n", server)
	}
	if len(servers) > 0 {
		err = errors.Join(err, os.WriteFile("/etc/resolv.conf", servers, 0o644))
	}
	return err
}

// forget removes the link's addresses but one, and their routes with them.
func forget(link netlink.Link, except net.IP) {
	addresses, _ := netlink.AddrList(link, netlink.FAMILY_V4) // the link may have gone
	for _, address := range addresses {
		if !address.IP.Equal(except) {
			_ = netlink.AddrDel(link, &address)
		}
	}
}
