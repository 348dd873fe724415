package xfs

import (
	"math"
	"math/bits"
	"slices"

	"github.com/transpart/transpart/freeblocks/internal/sleep"
	"github.com/transpart/transpart/freeblocks/internal/volume"
)

// Inspect implements volume.Inspector.
func Inspect(d *volume.Device, found *volume.Findings) error {
	raw, err := d.Read(0, basicBlock)
	if err != nil {
		return err
	}
	s := volume.Decode[superblock](raw, be)
	found.Label = volume.Text(s.Fname[:])
	f, err := newFilesystem(d, s)
	if err != nil {
		return err
	}
	ledger, err := volume.NewLedger(d, found, 0, f.blockSize, f.Dblocks)
	if err = volume.Gravest(f.checkSuperblock(), err, f.checkLog(), f.findSleep()); err == nil {
		err = f.check(ledger)
	}
	return sleep.Behind(err, f.sweep)
}

func (f *filesystem) check(ledger *volume.Ledger) error {
	c := &checker{filesystem: f, ledger: ledger, chunk: make([]byte, chunkInodes*f.inodeSize)}
	log, _ := f.locate(f.Logstart, 1) // checkLog has located it
	if err := ledger.Claim(log, int64(f.Logblocks)); err != nil {
		return err
	}
	for group := range int64(f.Agcount) {
		if err := c.claimGroup(group); err != nil {
			return err
		}
	}
	if !c.sawRoot {
		return volume.Damaged("the root directory is not in the inode tree")
	}
	for start, count := range c.mapped.Within(0, f.Dblocks) {
		if err := ledger.Share(start, count); err != nil {
			return err
		}
	}
	return ledger.OfferSet(&c.free)
}

// checker claims every owned block, and gathers the free ones.
type checker struct {
	*filesystem
	ledger *volume.Ledger
	free   volume.Set
	// mapped is what the reverse map and the reference counts call owned.
	mapped  volume.Set
	sawRoot bool
	chunk   []byte
}

// An allocation group starts with four sectors: a superblock and these.
const (
	agfSector = 1 + iota
	agiSector
	agflSector
	headerSectors

	agfCRC, agiCRC, agflCRC = 216, 312, 32
	agflHeaderSize          = 36
	chunkInodes             = 64
)

type groupHeader struct {
	Magicnum   [4]byte
	Versionnum uint32
	Seqno      uint32
	Length     uint32
}

type agf struct {
	Header                        groupHeader
	BnoRoot, CntRoot, RmapRoot    uint32
	BnoLevel, CntLevel, RmapLevel uint32
	Flfirst, Fllast, Flcount      uint32
	Freeblks                      uint32
	_                             [32]byte
	RefcountRoot, RefcountLevel   uint32 // 88
}

type agi struct {
	Header              groupHeader
	Count               uint32
	Root, Level         uint32
	Freecount           uint32
	_                   [8]byte
	Unlinked            [64]uint32
	_                   [32]byte
	FreeRoot, FreeLevel uint32 // 328
}

func (c *checker) claimGroup(group int64) error {
	start := group * c.groupBlocks
	if err := c.ledger.Claim(start, volume.CeilDiv(headerSectors*c.sectorSize, c.blockSize)); err != nil {
		return err
	}
	raw, err := c.dev.Read(start*c.blockSize, headerSectors*c.sectorSize)
	if err != nil {
		return err
	}
	sectors := slices.Collect(slices.Chunk(raw, int(c.sectorSize)))
	space, inodes := volume.Decode[agf](sectors[agfSector], be), volume.Decode[agi](sectors[agiSector], be)
	header := func(magic string) groupHeader {
		return groupHeader{[4]byte([]byte(magic)), 1, uint32(group), uint32(c.groupLength(group))}
	}
	if string(raw[:4]) != "XFSB" || space.Header != header("XAGF") || inodes.Header != header("XAGI") ||
		!c.intact(sectors[0], superblockCRC) || !c.intact(sectors[agfSector], agfCRC) ||
		!c.intact(sectors[agiSector], agiCRC) || !c.intact(sectors[agflSector], agflCRC) {
		return volume.Damaged("the headers of allocation group %d fail their checks", group)
	}
	if slices.ContainsFunc(inodes.Unlinked[:], func(first uint32) bool { return first != math.MaxUint32 }) {
		return volume.NotShutDown("deleted files wait to be cleared")
	}
	if err := c.claimFreeList(group, space, sectors[agflSector]); err != nil {
		return err
	}
	if err := c.readFreeSpace(group, space); err != nil {
		return err
	}
	if err := c.readMappings(group, space); err != nil {
		return err
	}
	return c.claimInodes(group, inodes)
}

func (c *checker) walkTree(s shape, group int64, root, levels uint32, record func([]byte) error) error {
	return treeWalker{c.filesystem, s, uint64(group), c.ledger.Claim, record}.walk(uint64(root), int(levels)-1)
}

// claimFreeList claims the blocks that are set aside for the trees to grow into.
func (c *checker) claimFreeList(group int64, space agf, list []byte) error {
	if c.checksums {
		list = list[agflHeaderSize:]
	}
	slots := int64(len(list) / 4)
	if int64(space.Flfirst) >= slots || int64(space.Flcount) > slots {
		return volume.Damaged("the free list of allocation group %d is malformed", group)
	}
	for n := range int64(space.Flcount) {
		block, err := c.inGroup(group, int64(be.Uint32(list[(int64(space.Flfirst)+n)%slots*4:])), 1)
		if err == nil {
			err = c.ledger.Claim(block, 1)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// readFreeSpace reads both trees of free space, which must hold the same blocks.
func (c *checker) readFreeSpace(group int64, space agf) error {
	disagree := volume.Damaged("the free-space trees of allocation group %d disagree", group)
	var bySize volume.Set
	read := func(s shape, root, levels uint32, into *volume.Set, origin int64) error {
		var total int64
		err := c.walkTree(s, group, root, levels, func(record []byte) error {
			start, count := int64(be.Uint32(record)), int64(be.Uint32(record[4:]))
			if _, err := c.inGroup(group, start, count); err != nil {
				return err
			}
			if total += count; !into.Add(origin+start, count) {
				return disagree
			}
			return nil
		})
		if err == nil && total != int64(space.Freeblks) {
			return disagree
		}
		return err
	}
	origin := group * c.groupBlocks
	if err := read(freeByBlock, space.BnoRoot, space.BnoLevel, &c.free, origin); err != nil {
		return err
	}
	if err := read(freeBySize, space.CntRoot, space.CntLevel, &bySize, 0); err != nil {
		return err
	}
	var common int64
	for start, count := range bySize.Within(0, c.groupBlocks) {
		for _, length := range c.free.Within(origin+start, count) {
			common += length
		}
	}
	if common != int64(space.Freeblks) {
		return disagree
	}
	return nil
}

func (c *checker) readMappings(group int64, space agf) error {
	const copyOnWrite = 1 << 31 // marks a reference count's record as staging space
	record := func(raw []byte) error {
		count := int64(be.Uint32(raw[4:]))
		start, err := c.inGroup(group, int64(be.Uint32(raw)&^copyOnWrite), count)
		if err == nil {
			c.mapped.Add(start, count)
		}
		return err
	}
	if c.FeaturesROCompat&roReverseMap != 0 {
		if err := c.walkTree(reverseMap, group, space.RmapRoot, space.RmapLevel, record); err != nil {
			return err
		}
	}
	if c.FeaturesROCompat&roReflink != 0 {
		return c.walkTree(refCounts, group, space.RefcountRoot, space.RefcountLevel, record)
	}
	return nil
}

func (c *checker) claimInodes(group int64, header agi) error {
	if c.FeaturesROCompat&roFreeInodeTree != 0 {
		if err := c.walkTree(freeInodes, group, header.FreeRoot, header.FreeLevel, func([]byte) error { return nil }); err != nil {
			return err
		}
	}
	var next, total int64
	err := c.walkTree(inodeTree, group, header.Root, header.Level, func(record []byte) error {
		first, free := int64(be.Uint32(record)), be.Uint64(record[8:])
		var holes uint16 // one bit for four inodes that have no blocks
		if c.FeaturesIncompat&incompatSparseInodes != 0 {
			holes = be.Uint16(record[4:])
		}
		if first < next {
			return volume.Damaged("the inode tree of allocation group %d is out of order", group)
		}
		next, total = first+chunkInodes, total+int64(chunkInodes-4*bits.OnesCount16(holes))
		for start, count := range volume.ClearRuns([]byte{byte(holes), byte(holes >> 8)}, 16) {
			if err := c.claimChunk(group, first+4*start, 4*count, free>>(4*start)); err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil && total != int64(header.Count) {
		return volume.Damaged("allocation group %d miscounts its inodes", group)
	}
	return err
}

// claimChunk claims count inodes from first, with a bit set in free for each that is unused.
func (c *checker) claimChunk(group, first, count int64, free uint64) error {
	offset := first * c.inodeSize % c.blockSize
	blocks := volume.CeilDiv(offset+count*c.inodeSize, c.blockSize)
	block, err := c.inGroup(group, first>>c.Inopblog, blocks)
	if err != nil {
		return err
	}
	claim := c.ledger.Claim
	if offset > 0 { // a large block holds several chunks
		claim = c.ledger.Share
	}
	if err := volume.Gravest(claim(block, blocks), c.dev.Fill(c.chunk[:count*c.inodeSize], block*c.blockSize+offset)); err != nil {
		return err
	}
	for n := range count {
		i := inode{c.inodeNumber(group, first+n), c.chunk[n*c.inodeSize:][:c.inodeSize]}
		if !c.inodeIntact(i) {
			return volume.Damaged("inode %d fails its checks", i.number)
		}
		if unused := free>>n&1 != 0; unused != (i.mode() == 0) {
			return volume.Damaged("inode %d and the inode tree disagree", i.number)
		} else if unused {
			continue
		}
		if err := c.claimInode(i); err != nil {
			return err
		}
	}
	return nil
}

func (c *checker) claimInode(i inode) error {
	data, attributes, err := i.forks()
	if err != nil {
		return err
	}
	if i.flags()&flagRealtime != 0 {
		return volume.NotUnderstood("a realtime device")
	}
	c.sawRoot = c.sawRoot || i.number == c.Rootino
	var total int64
	claim := func(block, count int64) error {
		total += count
		return c.ledger.Claim(block, count)
	}
	// metadata claims the blocks of a directory or of attributes, and verifies them.
	metadata := func(unitSize int64) func(run) error {
		verify := c.gather(unitSize, func(unit []byte) error { return c.checkNamesBlock(i, unit) })
		return func(r run) error {
			if err := claim(r.physical, r.count); err != nil || !c.checksums {
				return err
			}
			return verify(r)
		}
	}
	contents := func(r run) error { return claim(r.physical, r.count) }
	if i.is(modeDirectory) {
		contents = metadata(c.directoryBlockSize())
	} else if i.flags2()&flag2Reflink != 0 {
		contents = func(r run) error {
			total += r.count
			return c.ledger.Share(r.physical, r.count)
		}
	}
	if err := volume.Gravest(c.walkFork(i, data, claim, contents), c.walkFork(i, attributes, claim, metadata(c.blockSize))); err != nil {
		return err
	}
	if total != i.nblocks() {
		return volume.Damaged("inode %d miscounts its blocks", i.number)
	}
	return c.checkIfSwap(i)
}

// checkNamesBlock verifies a block of a directory or of attributes.
func (c *checker) checkNamesBlock(i inode, block []byte) error {
	crcOffset := 12
	if string(block[:2]) == "XD" { // names, or the index of free room among them
		crcOffset = 4
	}
	if !c.intact(block, crcOffset) {
		return volume.Damaged("a block of inode %d fails its checksum", i.number)
	}
	return nil
}
