package devmapper

import (
	"fmt"
	"math/bits"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	sectorSize = 512
	// blockSize is dm-crypt's sector, ext4's block and the unit of every length.
	blockSize = 4096

	cipher    = "aes-xts-plain64"
	keyDigits = 128 // two AES-256 keys, in hexadecimal

	mirrorRegion sectors = 4 << 20 / sectorSize
)

// sectors counts the device-mapper's unit, which is 512 bytes on every disk.
type sectors int64

func toSectors(bytes int64) sectors { return sectors(bytes / sectorSize) }

// A table is a device's targets, each starting where the one before ends.
type table []target

type target struct {
	kind       string
	length     sectors
	parameters string
	// keyed says that parameters has a blank after the cipher's name, which
	// takes a new key only in the request to the kernel.
	keyed bool
}

func (t table) length() (total sectors) {
	for _, target := range t {
		total += target.length
	}
	return total
}

func deviceName(number uint64) string {
	return fmt.Sprintf("%d:%d", unix.Major(number), unix.Minor(number))
}

func linear(device uint64, start, length sectors) target {
	return target{kind: "linear", length: length, parameters: fmt.Sprintf("%s %d", deviceName(device), start)}
}

// crypt has no allow_discards, so discards stop here.
func crypt(device uint64, length sectors) target {
	return target{kind: "crypt", length: length, keyed: true, parameters: fmt.Sprintf("%s %s 0 %s 0 1 sector_size:%d",
		cipher, strings.Repeat("?", keyDigits), deviceName(device), blockSize)}
}

// mirror sends each write to all legs. With nosync it copies nothing at the
// start, and with a core log it keeps no metadata on them.
func mirror(legs []mapped, length sectors) target {
	// The kernel wants a power of two that is no longer than the target.
	region := min(mirrorRegion, 1<<(bits.Len64(uint64(length))-1))
	parameters := fmt.Sprintf("core 2 %d nosync %d", region, len(legs))
	for _, leg := range legs {
		parameters += " " + deviceName(leg.number) + " 0"
	}
	return target{kind: "mirror", length: length, parameters: parameters}
}

func (t target) writeParameters(dst []byte) error {
	copy(dst, t.parameters)
	if !t.keyed {
		return nil
	}
	// The random bytes become digits where they lie, so the key is nowhere else.
	key := dst[len(cipher)+1:][:keyDigits]
	if n, err := unix.Getrandom(key, 0); err != nil || n != len(key) {
		return fmt.Errorf("the kernel gave %d of %d random bytes for the key: %w", n, len(key), err)
	}
	for i, b := range key {
		key[i] = "0123456789abcdef"[b&0xf]
	}
	return nil
}
