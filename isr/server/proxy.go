package server

import (
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/transpart/transpart/isr/internal/backend"
)

// echoFresh lets a client see when a proxy answers from its cache.
func echoFresh(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if fresh := r.URL.Query().Get(backend.FreshParameter); fresh != "" {
			w.Header().Set(backend.FreshHeader, fresh)
		}
		next.ServeHTTP(w, r)
	})
}

// offeredToken returns the token of a request, if it has one.
func offeredToken(r *http.Request) (token string, offered bool) {
	if token := r.Header.Get(backend.TokenHeader); token != "" {
		return token, true
	}
	return strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
}

// isProxy reports whether an address is this machine's, or one of Options.Proxies.
func (s *Server) isProxy(r *http.Request, address netip.Addr) bool {
	own, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	return address.IsLoopback() || address == plain(own.AddrPort().Addr()) ||
		s.options.Proxies != nil && s.options.Proxies.Contains(address)
}

// peerAddress is where other PCs reach the one that made a request. What it or
// a header says counts only through a proxy: otherwise anyone could send a room
// of PCs to a third party.
func (s *Server) peerAddress(r *http.Request, from, said netip.Addr) netip.Addr {
	if from = plain(from); !s.isProxy(r, from) {
		return from
	} else if said.IsValid() && !said.IsLoopback() {
		return said
	}
	hops := strings.Split(strings.Join(r.Header.Values("X-Forwarded-For"), ","), ",")
	for _, hop := range slices.Backward(hops) {
		if address, err := netip.ParseAddr(strings.TrimSpace(hop)); err != nil {
			break
		} else if !s.isProxy(r, plain(address)) {
			return plain(address)
		}
	}
	if said.IsValid() {
		return said
	}
	return from
}

func plain(address netip.Addr) netip.Addr { return address.Unmap().WithZone("") }
