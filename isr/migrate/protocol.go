package migrate

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/transpart/transpart/isr/internal/history"
	"github.com/transpart/transpart/isr/internal/link"
	"github.com/transpart/transpart/isr/store"
)

// The messages. The link's greeting has the version of all this.
const (
	// From the source.
	kindHello  link.Kind = iota + 1 // hello; the answer is kindWelcome
	kindOffer                       // offers; the answer is kindTaken
	kindBegin                       // no more offers, and the bytes that will follow the switch at most; the answer is kindBegun
	kindData                        // an offset, and the disk's bytes there
	kindZeros                       // spans that are zeros
	kindStale                       // spans that the receiver lacks
	kindMemory                      // the next part of QEMU's stream
	kindSwitch                      // the guest is stopped; the answer is kindReady
	kindGo                          // the guest is the receiver's; the answer is kindRunning
	kindRejoin                      // hello's IDs, on a new connection; the answer is kindMissing
	kindBye                         // the source has heard kindDurable

	// From the receiver.
	kindWelcome  // welcome
	kindTaken    // a byte for each offer: 1 if the receiver has that chunk
	kindBegun    // it is ready for the disk
	kindReady    // it can run the guest
	kindRunning  // it does; empty, or why the guest would not start
	kindMissing  // spans that it lacks, in as many messages as it takes; the last is empty
	kindFetch    // spans that the guest waits for
	kindAccesses // the guest's latest reads, as spans
	kindDurable  // the count of remote reads; it no longer needs the source

	// From either: why this side gives up.
	kindRefusal
)

// identity tells migrations apart, and the attempts of one Source.
type identity struct{ Source, Attempt string }

type hello struct {
	identity
	Name            string
	Size, ChunkSize int64
	Machine         store.Machine
	Variables       []byte
	// Guest describes the running guest, and is nil for a disk alone.
	Guest *store.Suspended
}

// maxSize keeps sums of offsets from overflowing.
const maxSize = 1 << 56

type welcome struct{ ChunkSize int64 }

func sendJSON[T hello | identity | welcome](conn *link.Conn, kind link.Kind, message T) error {
	payload, err := json.Marshal(message)
	if err != nil {
		return err
	}
	return conn.Send(kind, payload)
}

// refusal is the other side's reason for giving up.
type refusal string

func (r refusal) Error() string { return "the other PC says: " + string(r) }

var errProtocol = errors.New("the other PC sent something that makes no sense: use the same version of TransPart on both")

func unexpected(kind link.Kind) error { return fmt.Errorf("%w (message %d)", errProtocol, kind) }

const (
	spanSize        = 16
	spansPerMessage = 4096
)

// sendSpans sends nothing for no spans.
func sendSpans(conn *link.Conn, kind link.Kind, spans []span) error {
	for part := range slices.Chunk(spans, spansPerMessage) {
		var payload []byte
		for _, s := range part {
			payload = appendNumber(appendNumber(payload, s.start), s.end)
		}
		if err := conn.Send(kind, payload); err != nil {
			return err
		}
	}
	return nil
}

func appendNumber(payload []byte, n int64) []byte {
	return binary.BigEndian.AppendUint64(payload, uint64(n))
}

func number(payload []byte) int64 { return int64(binary.BigEndian.Uint64(payload)) }

func (s span) isOn(diskSize int64) bool { return 0 <= s.start && s.start < s.end && s.end <= diskSize }

func parseSpans(payload []byte, diskSize int64) (spans []span, err error) {
	for entry := range slices.Chunk(payload, spanSize) {
		if len(entry) < spanSize {
			return nil, errProtocol
		}
		s := span{number(entry), number(entry[8:])}
		if !s.isOn(diskSize) {
			return nil, errProtocol
		}
		spans = append(spans, s)
	}
	return spans, nil
}

func parseData(payload []byte, diskSize int64) (span, []byte, error) {
	if len(payload) < 8 {
		return span{}, nil, errProtocol
	}
	s := spanAt(number(payload), int64(len(payload)-8))
	if !s.isOn(diskSize) {
		return span{}, nil, errProtocol
	}
	return s, payload[8:], nil
}

type offer struct {
	chunk int64
	hash  store.Hash
}

const (
	offerSize        = 8 + len(store.Hash{})
	offersPerMessage = 4096
)

func (o offer) appendTo(payload []byte) []byte {
	return append(appendNumber(payload, o.chunk), o.hash[:]...)
}

func parseOffers(payload []byte, chunks int64) (offers []offer, err error) {
	for entry := range slices.Chunk(payload, offerSize) {
		if len(entry) < offerSize || number(entry) < 0 || number(entry) >= chunks {
			return nil, errProtocol
		}
		offers = append(offers, offer{number(entry), store.Hash(entry[8:])})
	}
	return offers, nil
}

func asReads(spans []span) []history.Access {
	reads := make([]history.Access, len(spans))
	for i, s := range spans {
		reads[i] = history.Access{Offset: s.start, Length: s.length()}
	}
	return reads
}
