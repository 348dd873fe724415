package ext

import (
	"cmp"
	"math"

	"github.com/transpart/transpart/freeblocks/internal/sleep"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// readSize is the most that one read takes. It is a multiple of every block size.
const readSize = 256 << 10

// Inspect implements volume.Inspector.
func Inspect(d *volume.Device, found *volume.Findings) error {
	raw, err := d.Read(superblockOffset, superblockSize)
	if err != nil {
		return err
	}
	s := volume.Decode[superblock](raw, le)
	found.Type, found.Label = s.typeName(), volume.Text(s.VolumeName[:])
	var corrupt error
	if s.roCompat(roMetadataCsum) && (s.ChecksumType != checksumCRC32C || crc32c(math.MaxUint32, raw[:superblockSize-4]) != s.Checksum) {
		corrupt = volume.Damaged("the superblock fails its checksum")
	}
	refusal := cmp.Or(corrupt, s.checkFeatures(), s.checkState())
	f, err := newFilesystem(d, s)
	if err != nil {
		return cmp.Or(refusal, err)
	}
	ledger, err := volume.NewLedger(d, found, 0, f.blockSize, f.blocks)
	if err = volume.Gravest(refusal, err, f.checkJournal(), f.findSleep()); err == nil {
		err = f.check(ledger)
	}
	return sleep.Behind(err, cmp.Or(f.replayed(), f).sweep)
}

func (f *filesystem) check(ledger *volume.Ledger) error {
	c := &checker{filesystem: f, ledger: ledger, bitmap: make([]byte, f.blockSize), table: make([]byte, readSize)}
	c.walker = mapWalker{filesystem: f, node: func(block int64) error { return c.claim(block, 1) }, data: c.claimData}
	for _, pass := range []func(int64, group) error{c.claimMetadata, c.claimInodes} {
		if err := f.eachGroup(pass); err != nil {
			return err
		}
	}
	if err := cmp.Or(c.checkDirectories(), f.checkOrphanFile()); err != nil {
		return err
	}
	return f.eachGroup(c.offerFree)
}

// checker claims every owned block, then offers the bitmaps' free ones.
type checker struct {
	*filesystem
	ledger *volume.Ledger
	walker mapWalker

	metadata    volume.Set // superblocks, descriptors, bitmaps and inode tables
	usedInodes  volume.Set
	attributes  volume.Set // blocks of extended attributes, which inodes share
	overlapping volume.Set // blocks of the inodes that may own metadata
	directories []directoryRun

	bitmap, table []byte
}

// claimMetadata claims a group's own structures, and notes its inodes in use.
func (c *checker) claimMetadata(number int64, g group) error {
	start := c.groupStart(number)
	if number == 0 {
		start = 0
	}
	for _, r := range []run{
		{physical: start, count: c.afterDescriptors(number) - start},
		{physical: g.blockBitmap, count: 1},
		{physical: g.inodeBitmap, count: 1},
		{physical: g.inodeTable, count: volume.CeilDiv(int64(c.InodesPerGroup)*c.inodeSize, c.blockSize)},
	} {
		if err := c.ledger.Claim(r.physical, r.count); err != nil {
			return err
		}
		c.metadata.Add(r.physical, r.count)
	}
	inodes := int64(c.InodesPerGroup)
	var used, end int64
	if g.flags&flagInodeUninit == 0 {
		if err := c.readBlocks(c.bitmap, g.inodeBitmap); err != nil {
			return err
		}
		if !c.bitmapIntact(c.bitmap[:inodes/8], g.inodeBitmapCsum) {
			return volume.Damaged("the inode bitmap of group %d fails its checksum", number)
		}
		for first, count := range volume.SetRuns(c.bitmap, inodes) {
			c.usedInodes.Add(number*inodes+first+1, count)
			used, end = used+count, first+count
		}
	}
	if used+int64(g.freeInodes) != inodes || end > inodes-int64(g.itableUnused) || number == 0 && used == 0 {
		return volume.Damaged("group %d miscounts its inodes", number)
	}
	return nil
}

// claimInodes reads every inode that was ever used, whatever the bitmap says of it.
func (c *checker) claimInodes(number int64, g group) error {
	if g.flags&flagInodeUninit != 0 {
		return nil
	}
	next := uint32(number)*c.InodesPerGroup + 1
	size := int64(c.InodesPerGroup-g.itableUnused) * c.inodeSize
	for at := int64(0); at < size; at += readSize {
		table := c.table[:min(readSize, size-at)]
		if err := c.readBlocks(table, g.inodeTable+at/c.blockSize); err != nil {
			return err
		}
		for ; len(table) > 0; table, next = table[c.inodeSize:], next+1 {
			if err := c.claimInode(inode{next, table[:c.inodeSize]}); err != nil {
				return err
			}
		}
	}
	if len(c.directories) >= directoryBatch {
		return c.checkDirectories()
	}
	return nil
}

func (c *checker) claimInode(i inode) error {
	if i.number < c.firstInode {
		if i.number != rootInode && volume.IsZero(i.raw) {
			return nil
		}
	} else if linked := i.linksCount() > 0; linked != c.usedInodes.Has(int64(i.number)) {
		return volume.Damaged("inode %d and the inode bitmap disagree", i.number)
	} else if !linked {
		return nil
	}
	if !c.inodeIntact(i) {
		return volume.Damaged("inode %d fails its checksum", i.number)
	}
	if i.number >= c.firstInode && !i.wellFormed() || i.number == rootInode && !i.is(modeDirectory) {
		return volume.Damaged("inode %d is of no known kind", i.number)
	}
	if err := c.walker.walk(i); err != nil {
		return err
	}
	if err := c.checkIfSwap(i); err != nil {
		return err
	}
	return c.claimAttributes(i.fileACL())
}

// claim claims blocks for the inode being walked.
func (c *checker) claim(block, count int64) error {
	// The resize inode lists the reserved descriptor blocks, and any block can be bad.
	if number := c.walker.current.number; number != resizeInode && number != badBlocksInode {
		return c.ledger.Claim(block, count)
	}
	if err := c.ledger.Share(block, count); err != nil {
		return err
	}
	if !c.overlapping.Add(block, count) {
		return volume.Damaged("a block near %d has two owners", block)
	}
	return nil
}

func (c *checker) claimData(r run) error {
	if err := c.claim(r.physical, r.count); err != nil {
		return err
	}
	if i := c.walker.current; i.is(modeDirectory) && !r.unwritten {
		c.directories = append(c.directories, directoryRun{r.physical, uint32(r.count), i.number, c.inodeSeed(i)})
	}
	return nil
}

func (c *checker) claimAttributes(block int64) error {
	const magic, blocksOffset, checksumOffset = 0xEA020000, 0x8, 0x10
	if block == 0 || c.attributes.Has(block) {
		return nil
	}
	if err := c.ledger.Claim(block, 1); err != nil {
		return err
	}
	c.attributes.Add(block, 1)
	raw := c.bitmap
	if err := c.readBlocks(raw, block); err != nil {
		return err
	}
	stored := le.Uint32(raw[checksumOffset:])
	le.PutUint32(raw[checksumOffset:], 0)
	sum := crc32c(crc32cWord(crc32cWord(c.seed, uint32(block)), uint32(block>>32)), raw)
	if le.Uint32(raw) != magic || le.Uint32(raw[blocksOffset:]) != 1 || c.checksums && sum != stored {
		return volume.Damaged("the attribute block %d is bad", block)
	}
	return nil
}

// offerFree offers a group's free clusters.
func (c *checker) offerFree(number int64, g group) error {
	start := c.groupStart(number)
	blocks := min(int64(c.BlocksPerGroup), c.blocks-start)
	bitmap := c.bitmap[:c.ClustersPerGroup/8]
	if g.flags&flagBlockUninit != 0 {
		// No bitmap is stored: everything but metadata counts as free.
		clear(bitmap)
		for first, count := range c.metadata.Within(start, blocks) {
			for bit, last := (first-start)/c.clusterBlocks, (first-start+count-1)/c.clusterBlocks; bit <= last; bit++ {
				bitmap[bit/8] |= 1 << (bit % 8)
			}
		}
	} else if err := c.readBlocks(bitmap, g.blockBitmap); err != nil {
		return err
	} else if !c.bitmapIntact(bitmap, g.blockBitmapCsum) {
		return volume.Damaged("the block bitmap of group %d fails its checksum", number)
	}
	var free int64
	for first, count := range volume.ClearRuns(bitmap, volume.CeilDiv(blocks, c.clusterBlocks)) {
		at := first * c.clusterBlocks
		if err := c.ledger.Offer(start+at, min(count*c.clusterBlocks, blocks-at)); err != nil {
			return err
		}
		free += count
	}
	if free != int64(g.freeClusters) {
		return volume.Damaged("group %d miscounts its free blocks", number)
	}
	return nil
}
