package signature

import (
	"encoding/binary"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

var le, be = binary.LittleEndian, binary.BigEndian

const kib = 1 << 10

var startsLUKS = at(0, "LUKS\xba\xbe")

var formats = []Format{
	{Type: Ext, present: isExt},
	{Type: XFS, present: at(0, "XFSB")},
	{Type: Swap, present: isSwap},
	{Type: LVM, present: atAny("LABELONE", 0, 512, 1024, 1536)},
	{Type: NTFS, NotLinux: true, present: at(3, "NTFS    ")},
	{Type: ExFAT, NotLinux: true, present: at(3, "EXFAT   ")},
	{Type: FAT, NotLinux: true, present: func(p *probe) bool { return isFAT(p) && !isBitLocker(p) }},

	{Type: "intel-cache", Wraps: true, present: isIntelCache, Refusal: volume.Refuse(volume.Hibernated,
		"This PC has an Intel Optane or Rapid Storage cache, which may hold changes that its disks lack. Ask the PC's owner to turn the acceleration off in Intel's program, or use another PC.")},

	filling(startsLUKS, encrypted(LUKS, "LUKS", anyOf(startsLUKS, atAny("SKUL\xba\xbe",
		16*kib, 32*kib, 64*kib, 128*kib, 256*kib, 512*kib, 1024*kib, 2048*kib, 4096*kib)))),
	notLinux(encrypted(BitLocker, "BitLocker", isBitLocker)),
	notLinux(encrypted("filevault", "FileVault (Core Storage)", func(p *probe) bool { return p.has(88, "CS") && p.has(8, "\x01\x00") })),

	firmwareRAID("isw-raid", "Intel", nearEnd(intelRAID, intelSectors...)),
	firmwareRAID("ddf-raid", "DDF", anyOf(nearEnd("\xde\x11\xde\x11", 1, 8, 257), nearEnd("\x11\xde\x11\xde", 1, 8, 257))),
	firmwareRAID("adaptec-raid", "Adaptec", isAdaptec),
	firmwareRAID("hpt37x-raid", "HighPoint", at(9*sectorSize+32, "\xf0\x16\x78\x5a", "\xfd\x16\x78\x5a")),
	firmwareRAID("hpt45x-raid", "HighPoint", anyOf(nearEnd("\xf3\x16\x78\x5a", 11), nearEnd("\xfd\x16\x78\x5a", 11))),
	firmwareRAID("jmicron-raid", "JMicron", isJMicron),
	firmwareRAID("lsi-raid", "LSI", nearEnd("$XIDE$", 1)),
	firmwareRAID("nvidia-raid", "NVIDIA", nearEnd("NVIDIA", 2)),
	firmwareRAID("promise-raid", "Promise", nearEnd("Promise Technology, Inc.", 16, 63, 255, 256, 399, 591, 675, 735, 911, 951, 974, 991, 3087)),
	firmwareRAID("silicon-raid", "Silicon Image", isSilicon),
	firmwareRAID("via-raid", "VIA", isVIA),

	layered("bcache", "a bcache cache", at(4*kib+24, "\xc6\x85\x73\xf6\x4e\x1a\x45\xca\x82\x65\xf5\x7f\x48\xba\x6d\x81")),
	wraps(layered("drbd", "a DRBD replica", isDRBD)),
	layered("vdo", "a VDO pool", at(0, "dmvdo001")),
	filling(fillsZFS, layered("zfs", "a ZFS pool", isZFS)),
	layered("bluestore", "a Ceph cluster", at(0, "bluestore block device")),
	layered("vmfs", "a VMware datastore", anyOf(at(1024*kib, "\x0d\xd0\x01\xc0"), at(2048*kib, "\x5e\xf1\xab\x2f"))),
	layered("stratis", "a Stratis pool", atAny("!Stra0tis\x86\xff\x02^\x41rh", sectorSize+4, 9*sectorSize+4)),
	layered("dm-snapshot", "a snapshot", at(0, "SnAp")),
	layered("dm-integrity", "a volume with integrity checks", at(0, "integrt\x00")),
	layered("dm-verity", "a volume with integrity checks", at(0, "verity\x00\x00")),
	layered("oracleasm", "an Oracle disk group", at(32, "ORCLDISK")),
	layered("lvm1", "an LVM volume group of version 1", at(0, "HM\x01\x00", "HM\x02\x00")),
	notLinux(wraps(layered("ldm", "a Windows dynamic disk", at(6*sectorSize, "PRIVHEAD")))),
	notLinux(layered("storage-spaces", "a Windows Storage Spaces pool", at(0, "SPACEDB "))),

	foreign("btrfs", "Btrfs", at(64*kib+64, "_BHRfS_M")),
	notLinux(foreign("apfs", "APFS", at(32, "NXSB"))),
	notLinux(foreign("refs", "ReFS", at(3, "ReFS\x00\x00\x00\x00"))),
	notLinux(foreign("hfsplus", "HFS+", at(kib, "H+\x00\x04", "HX\x00\x05"))),
	foreign("bcachefs", "bcachefs", at(4*kib+24, "\xc6\x85\x73\xf6\x66\xce\x90\xa9\xd9\x6a\x60\xcf\x80\x3d\xf7\xef")),
	foreign("f2fs", "F2FS", at(kib, "\x10\x20\xf5\xf2")),
	foreign("jfs", "JFS", at(32*kib, "JFS1")),
	foreign("reiserfs", "ReiserFS", anyOf(atAny("ReIsEr", 8*kib+52, 64*kib+52), at(64*kib, "ReIsEr4"))),
	foreign("nilfs2", "NILFS2", at(kib, "\x02\x00\x00\x00\x00\x00\x34\x34")),
	foreign("gfs2", "GFS2", at(64*kib, "\x01\x16\x19\x70")),
	foreign("ocfs2", "OCFS2", atAny("OCFSV2", kib, 2*kib, 4*kib, 8*kib)),
	foreign("ufs", "UFS", anyOf(at(8*kib+1372, "\x54\x19\x01\x00"), at(64*kib+1372, "\x19\x01\x54\x19"))),
	foreign("squashfs", "SquashFS", at(0, "hsqs")),
	foreign("erofs", "EROFS", at(kib, "\xe2\xe1\xf5\xe0")),
	foreign("iso9660", "ISO 9660", at(32*kib+1, "CD001")),
	foreign("udf", "UDF", at(32*kib+1, "BEA01")),
	{Type: "bsd", present: at(sectorSize, "\x57\x45\x56\x82"), Refusal: volume.NotUnderstood("a BSD disk label")},
	{Type: "mac", present: func(p *probe) bool { return p.has(0, "ER") && p.has(sectorSize, "PM") }, Refusal: volume.NotUnderstood("an Apple partition map")},
	{Type: "xfs-log", present: at(0, "\xfe\xed\xba\xbe"), Refusal: volume.Refuse(volume.Unsupported,
		"This is the external journal of an XFS volume, and has no free space. Use another volume.")},

	image("qcow2", at(0, "QFI\xfb")),
	image("vmdk", at(0, "KDMV", "# Disk DescriptorFile")),
	image("vdi", at(64, "\x7f\x10\xda\xbe")),
	image("vhdx", at(0, "vhdxfile")),
	image("vhd", at(0, "conectix")),
}

func encrypted(kind, name string, present func(*probe) bool) Format {
	return Format{Type: kind, present: present, Refusal: volume.Refuse(volume.Encrypted,
		"This volume is encrypted with %s, so its free space cannot be seen. Use another volume or PC.", name)}
}

func firmwareRAID(kind, maker string, present func(*probe) bool) Format {
	return Format{Type: kind, Wraps: true, present: present, Refusal: volume.Refuse(volume.RAIDMember,
		"This disk is part of a firmware RAID set (%s), which must not be written one disk at a time. Use another disk or PC.", maker)}
}

func layered(kind, what string, present func(*probe) bool) Format {
	return Format{Type: kind, present: present, Refusal: volume.Refuse(volume.Layered,
		"This volume is part of %s, so what is free cannot be told from it alone. Use another volume or PC.", what)}
}

func foreign(kind, name string, present func(*probe) bool) Format {
	return Format{Type: kind, present: present, Refusal: volume.NotUnderstood("the %s filesystem", name)}
}

func image(kind string, present func(*probe) bool) Format {
	return Format{Type: kind, present: present, Refusal: volume.Refuse(volume.Unsupported,
		"This is a virtual machine's disk in the %s format, not a raw disk. Convert it with `qemu-img convert -O raw` first.", kind)}
}

func notLinux(f Format) Format {
	f.NotLinux = true
	return f
}

func wraps(f Format) Format {
	f.Wraps = true
	return f
}

func filling(fills func(*probe) bool, f Format) Format {
	f.fills = fills
	return f
}
