package server

import (
	"io"
	"net/http"
	"net/netip"
	"time"

	"github.com/anacrolix/torrent/bencode"

	"github.com/transpart/transpart/isr/internal/tracker"
)

func (s *Server) announce(w http.ResponseWriter, r *http.Request) error {
	from, err := netip.ParseAddrPort(r.RemoteAddr)
	if err != nil {
		return refusal{http.StatusBadRequest, "a swarm needs the server on TCP"}
	}
	announcement, err := tracker.ParseAnnouncement(r.URL.Query())
	if err != nil {
		return refusal{http.StatusBadRequest, err.Error()}
	}
	announcement.Address = netip.AddrPortFrom(s.peerAddress(r, from.Addr(), announcement.Address.Addr()), announcement.Address.Port())
	answer, err := s.tracker.Announce(announcement, time.Now())
	if err != nil {
		return refusal{http.StatusForbidden, err.Error()}
	}
	w.Header().Set("Cache-Control", "no-store")
	_, _ = w.Write(bencode.MustMarshal(answer))
	return nil
}

func (s *Server) claim(w http.ResponseWriter, r *http.Request) error {
	claim, err := tracker.ParseClaim(r.URL.Query())
	if err != nil {
		return refusal{http.StatusBadRequest, err.Error()}
	}
	_, _ = io.WriteString(w, s.tracker.Claim(claim, time.Now()))
	return nil
}
