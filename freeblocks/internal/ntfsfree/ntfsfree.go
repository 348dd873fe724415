// Package ntfsfree decides, from what package ntfs reads, what a volume may lend.
package ntfsfree

import (
	"errors"
	"io"
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/shadow"
	"github.com/transpart/transpart/freeblocks/internal/sleep"
	"github.com/transpart/transpart/freeblocks/internal/volume"
	"github.com/transpart/transpart/ntfs"
)

var errCached = volume.Refuse(volume.Unclean, "Windows has not let go of this volume (Fast Startup, or a power cut). In Windows choose Restart, not Shut down, and boot the stick then.")

// harmlessFlags is the one flag of $Volume that asks for no check or repair.
const harmlessFlags = 0x80

// Inspect implements volume.Inspector, for a volume on its own.
func Inspect(d *volume.Device, found *volume.Findings) error { return InspectAmong(d, found, nil) }

// Catalog returns a volume's catalog of restore points, or nil if it has none.
func Catalog(d *volume.Device) (*shadow.Catalog, error) {
	if shadowed, err := ntfs.HasShadowCopies(d); !shadowed {
		return nil, err
	}
	return shadow.Read(d)
}

// InspectAmong judges a volume of a PC whose other volumes have those catalogs.
func InspectAmong(d *volume.Device, found *volume.Findings, others []*shadow.Catalog) error {
	err := inspect(d, found, others)
	if corrupt, ok := errors.AsType[*ntfs.CorruptError](err); ok {
		return volume.Damaged("%s", corrupt.Detail)
	}
	if errors.Is(err, ntfs.ErrTruncated) {
		return volume.ErrTruncated
	}
	return err
}

func inspect(d *volume.Device, found *volume.Findings, others []*shadow.Catalog) error {
	catalog, refusal := Catalog(d)
	v, err := ntfs.Open(d, d.Size)
	if err != nil {
		return volume.Gravest(refusal, err)
	}
	lent := &volume.Findings{Free: found.Free}
	ledger, err := volume.NewLedger(d, lent, 0, v.ClusterSize(), v.Clusters())
	if err := volume.Gravest(refusal, err, checkState(v, found), sleep.Search(tree{v}, v.Root())); err != nil {
		return err
	}
	if err := v.WalkRuns(func(run ntfs.Run) error { return ledger.Claim(run.Cluster, run.Count) }); err != nil {
		return err
	}
	if catalog != nil {
		cluster := v.ClusterSize()
		needs, err := catalog.Needs(append(slices.Clip(others), catalog), v.Clusters()*cluster, cluster, func(offset, length int64) error {
			if !d.Holds(offset, length) {
				return volume.Damaged("part of a restore point lies outside the volume")
			}
			return ledger.Share(offset/cluster, volume.CeilDiv(offset+length, cluster)-offset/cluster)
		})
		if err != nil {
			return err
		}
		lent.Free = needs.Filter(found.Free)
	}
	bitmap, err := v.Bitmap()
	if err != nil {
		return err
	}
	buffer := make([]byte, 256<<10)
	for cluster := int64(0); cluster < v.Clusters(); cluster += 8 * int64(len(buffer)) {
		count := min(8*int64(len(buffer)), v.Clusters()-cluster)
		if _, err := io.ReadFull(bitmap, buffer[:volume.CeilDiv(count, 8)]); err != nil {
			return err
		}
		if err := ledger.OfferBitmap(cluster, buffer, count); err != nil {
			return err
		}
	}
	return nil
}

func checkState(v *ntfs.Volume, found *volume.Findings) error {
	const knownFlags = 0xC3FF
	info, err := v.Info()
	if err != nil {
		return err
	}
	found.Label = info.Label
	log, err := v.Log()
	switch {
	case info.Major != 3 || info.Minor > 1:
		return volume.NotUnderstood("version %d.%d of NTFS", info.Major, info.Minor)
	case err != nil:
		return err
	case log == ntfs.LogCached:
		return errCached
	case log != ntfs.LogClean:
		return volume.NotShutDown("its log is still open")
	case info.Flags&^knownFlags != 0:
		return volume.NotUnderstood("the unknown flags %#x", info.Flags&^knownFlags)
	case info.Flags&^harmlessFlags != 0:
		return volume.NotShutDown("Windows has marked it for a check")
	}
	return nil
}

// tree implements sleep.Tree.
type tree struct{ *ntfs.Volume }

func (t tree) List(folder ntfs.File, visit func(sleep.Entry[ntfs.File])) error {
	return t.WalkFolder(folder, func(file ntfs.File) {
		visit(sleep.Entry[ntfs.File]{Name: file.Name, Folder: file.Directory, File: file})
	})
}

func (t tree) Head(file ntfs.File) ([]byte, error) { return t.ReadHead(file, sleep.HeadSize) }
