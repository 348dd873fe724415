package tracker

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"net/url"
	"strconv"
)

// ID names a swarm or a peer.
type ID [20]byte

// Member is a peer in a swarm.
type Member struct{ Swarm, Peer ID }

func (m Member) query() url.Values {
	return url.Values{"info_hash": {string(m.Swarm[:])}, "peer_id": {string(m.Peer[:])}}
}

func parseMember(query url.Values) (m Member, err error) {
	swarm, peer := query.Get("info_hash"), query.Get("peer_id")
	if len(swarm) != len(ID{}) || len(peer) != len(ID{}) {
		return m, errors.New("info_hash and peer_id must have 20 bytes each")
	}
	return Member{ID([]byte(swarm)), ID([]byte(peer))}, nil
}

// Announcement is a peer's request to a tracker, as in BEP 3.
type Announcement struct {
	Member
	Address netip.AddrPort // its address may be missing
	Wanted  int            // how many other peers to name
	Stopped bool
}

// Query returns it as the query of a URL.
func (a Announcement) Query() string {
	query := a.query()
	query.Set("compact", "1")
	query.Set("port", strconv.Itoa(int(a.Address.Port())))
	query.Set("numwant", strconv.Itoa(a.Wanted))
	if a.Address.Addr().IsValid() {
		query.Set("ip", a.Address.Addr().String())
	}
	if a.Stopped {
		query.Set("event", "stopped")
	}
	return query.Encode()
}

// ParseAnnouncement reads what Query wrote. The address is only the peer's own
// word, and is not valid if it gave none.
func ParseAnnouncement(query url.Values) (a Announcement, err error) {
	if a.Member, err = parseMember(query); err != nil {
		return a, err
	}
	port, err := strconv.ParseUint(query.Get("port"), 10, 16)
	if err != nil || port == 0 {
		return a, errors.New("port must be from 1 to 65535")
	}
	said, _ := netip.ParseAddr(query.Get("ip"))
	if a.Wanted, err = strconv.Atoi(query.Get("numwant")); err != nil {
		a.Wanted = maxWanted
	}
	a.Address, a.Stopped = netip.AddrPortFrom(said.Unmap().WithZone(""), uint16(port)), query.Get("event") == "stopped"
	return a, nil
}

// Answer is a tracker's answer, with the compact lists of BEP 23 and BEP 7.
type Answer struct {
	Interval int    `bencode:"interval"`   // seconds
	Size     int    `bencode:"incomplete"` // of the swarm
	Peers4   []byte `bencode:"peers"`
	Peers6   []byte `bencode:"peers6,omitempty"`
	Known    []byte `bencode:"external ip,omitempty"` // the address that others get for the asker, as in BEP 24
}

func (a *Answer) add(peer netip.AddrPort) {
	list := &a.Peers4
	if peer.Addr().Is6() {
		list = &a.Peers6
	}
	*list = binary.BigEndian.AppendUint16(append(*list, peer.Addr().AsSlice()...), peer.Port())
}

// Peers returns the addresses in both lists.
func (a Answer) Peers() []netip.AddrPort {
	return append(parsePeers(a.Peers4, 4), parsePeers(a.Peers6, 16)...)
}

func parsePeers(list []byte, size int) (peers []netip.AddrPort) {
	for ; len(list) >= size+2; list = list[size+2:] {
		address, _ := netip.AddrFromSlice(list[:size])
		peers = append(peers, netip.AddrPortFrom(address, binary.BigEndian.Uint16(list[size:])))
	}
	return peers
}

// Claim asks to be the one peer that fetches a piece from the server.
type Claim struct {
	Member
	Piece int
}

// The answers to a Claim.
const (
	Granted = "granted"
	Taken   = "taken"
)

// Query returns it as the query of a URL.
func (c Claim) Query() string {
	query := c.query()
	query.Set("piece", strconv.Itoa(c.Piece))
	return query.Encode()
}

// ParseClaim reads what Query wrote.
func ParseClaim(query url.Values) (c Claim, err error) {
	if c.Member, err = parseMember(query); err != nil {
		return c, err
	}
	if c.Piece, err = strconv.Atoi(query.Get("piece")); err != nil || c.Piece < 0 {
		return c, errors.New("piece must be a number")
	}
	return c, nil
}
