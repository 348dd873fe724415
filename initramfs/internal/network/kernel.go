package network

import (
	"context"
	"errors"
	"net"
	"os"
	"slices"

	"github.com/insomniacslk/dhcp/dhcpv4/nclient4"
	"github.com/vishvananda/netlink"
)

// kernel is the real system.
type kernel struct{}

func (kernel) links() ([]netlink.Link, error) { return netlink.LinkList() }

func (kernel) raise(link netlink.Link) {
	_ = netlink.LinkSetUp(link) // one that lacks its firmware stays down
}

func (kernel) obtain(ctx context.Context, link netlink.Link, old *nclient4.Lease) (*nclient4.Lease, error) {
	client, err := nclient4.New(link.Attrs().Name)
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

func (kernel) configure(link netlink.Link, s settings) error {
	removeAddresses(link, s.address.String())
	// The kernel drops the address when the lease runs out.
	seconds := int(s.lifetime.Seconds())
	err := netlink.AddrReplace(link, &netlink.Addr{IPNet: &s.address, ValidLft: seconds, PreferedLft: seconds})
	if s.router != nil {
		// Of two links, the one that was plugged in last has the lower metric.
		index := link.Attrs().Index
		err = errors.Join(err, netlink.RouteReplace(&netlink.Route{LinkIndex: index, Gw: s.router, Priority: 1<<16 - index, Flags: int(netlink.FLAG_ONLINK)}))
	}
	return err
}

func (kernel) forget(link netlink.Link) { removeAddresses(link, "") }

// removeAddresses removes the link's addresses but one, and their routes with them.
func removeAddresses(link netlink.Link, except string) {
	addresses, _ := netlink.AddrList(link, netlink.FAMILY_V4) // the link may have gone
	for _, address := range slices.DeleteFunc(addresses, func(a netlink.Addr) bool { return a.IPNet.String() == except }) {
		_ = netlink.AddrDel(link, &address)
	}
}

func (kernel) setNameServers(servers []net.IP) error {
	var text string
	for _, server := range servers {
		text += "nameserver " + server.String() + "\n"
	}
	return os.WriteFile("/etc/resolv.conf", []byte(text), 0o644)
}
