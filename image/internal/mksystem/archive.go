package main

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/klauspost/compress/zstd"
	"github.com/u-root/u-root/pkg/cpio"
)

// archiveName is the file in which a part keeps its share of the initramfs.
const archiveName = "initramfs.cpio.zst"

// recordsOf returns the folders, files and links under tree, owned by root.
func recordsOf(tree string) ([]cpio.Record, error) {
	var records []cpio.Record
	recorder := cpio.NewRecorder()
	err := filepath.WalkDir(tree, func(path string, _ fs.DirEntry, err error) error {
		if err != nil || path == tree {
			return err
		}
		record, err := recorder.GetRecord(path)
		record.Name = path[len(tree)+1:]
		records = append(records, cpio.MakeReproducible(record))
		return err
	})
	return records, err
}

func writeArchive(dir string, records []cpio.Record) error {
	var archive bytes.Buffer
	writer := cpio.Newc.Writer(&archive)
	if err := errors.Join(cpio.WriteRecords(writer, records), cpio.WriteTrailer(writer)); err != nil {
		return err
	}
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedBetterCompression), zstd.WithSingleSegment(false))
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, archiveName), encoder.EncodeAll(archive.Bytes(), nil), 0o644)
}
