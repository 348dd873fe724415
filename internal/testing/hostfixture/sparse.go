package hostfixture

import (
	"crypto/sha256"
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

func create(path string, size int64) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	return errors.Join(file.Truncate(size), file.Close())
}

// CopyRange copies length bytes into an existing file, and skips the holes of the source.
func CopyRange(to string, toOffset int64, from string, fromOffset, length int64) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	target, err := os.OpenFile(to, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer target.Close()
	for at, end := fromOffset, fromOffset+length; ; {
		start, err := source.Seek(at, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) || err == nil && start >= end {
			return target.Close()
		} else if err != nil {
			return err
		}
		if at, err = source.Seek(start, unix.SEEK_HOLE); err != nil {
			return err
		}
		data := io.NewSectionReader(source, start, min(at, end)-start)
		if _, err := io.Copy(io.NewOffsetWriter(target, toOffset+start-fromOffset), data); err != nil {
			return err
		}
	}
}

type span struct{ offset, length int64 }

func hashRanges(path string, spans ...span) (sum [sha256.Size]byte, err error) {
	file, err := os.Open(path)
	if err != nil {
		return sum, err
	}
	defer file.Close()
	hash := sha256.New()
	for _, s := range spans {
		if _, err := io.CopyN(hash, io.NewSectionReader(file, s.offset, s.length), s.length); err != nil {
			return sum, err
		}
	}
	return [sha256.Size]byte(hash.Sum(nil)), nil
}
