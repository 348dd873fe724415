package backend

import (
	"encoding/hex"
	"regexp"

	"github.com/zeebo/blake3"
)

// What `transpart serve` offers beside the store's files, below the store's URL.
const (
	// RouteAbout answers with an About.
	RouteAbout = "api/v1/about"
	// RouteList, followed by a folder, answers with its Objects.
	RouteList = "api/v1/list/"
	// RouteRequests answers with how often each parcel has been asked for. A
	// POST to a parcel's tag below it counts one more.
	RouteRequests = "api/v1/requests"
	// RouteAnnounce is a BitTorrent tracker.
	RouteAnnounce = "api/v1/announce"
	// RouteClaim says which peer is to fetch a piece from the server.
	RouteClaim = "api/v1/claim"

	// LeaseHeader tells the holders of a lock apart.
	LeaseHeader = "Transpart-Lease"
	// FreeHeader is the room that is left after a write.
	FreeHeader = "Transpart-Free"
	// TokenHeader has the token where Authorization is taken by a proxy's password.
	TokenHeader = "Transpart-Token"
	// FreshParameter is random in each query for something that can change.
	// FreshHeader repeats it, which gives away an answer from a cache.
	FreshParameter = "fresh"
	FreshHeader    = "Transpart-Fresh"
)

// Product is in every About, since a web server may answer any path with something.
const Product = "transpart"

// About describes a `transpart serve`.
type About struct {
	Product string `json:"product"`
	// TakesWrites is true if the server has a token.
	TakesWrites bool `json:"takes_writes"`
}

var lockNames = regexp.MustCompile(`^locks/[0-9a-z]{1,64}$`)

// IsLock reports whether a name is that of a lock.
func IsLock(name string) bool { return lockNames.MatchString(name) }

// Digest is the hash that names an object with this content, and its entity tag.
func Digest(data []byte) string {
	sum := blake3.Sum256(data)
	return hex.EncodeToString(sum[:])
}
