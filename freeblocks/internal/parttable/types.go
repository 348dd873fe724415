package parttable

import "github.com/transpart/transpart/freeblocks/internal/volume"

// role is what a partition's type says about lending. The types that may lend
// are listed; all others are refused.
type role struct {
	refusal  error
	notLinux bool
}

// ErrVendor refuses a partition that the PC's maker or its recovery system keeps.
var ErrVendor = volume.Refuse(volume.Unsupported, "This partition belongs to the PC's recovery system or its maker, so it is never borrowed. Use another volume.")

// ErrNoLUKS refuses a partition of the type for LUKS, unless LUKS is found in it.
var ErrNoLUKS = volume.Refuse(volume.Encrypted, "This partition is marked as encrypted with LUKS, but has no LUKS header. Use another volume or PC.")

var (
	data     = role{}
	vendor   = role{ErrVendor, true}
	firmware = role{volume.Refuse(volume.Unsupported, "The PC starts from this partition, so it is never borrowed. Use another volume."), true}
	reserved = role{volume.Refuse(volume.Unsupported, "Windows keeps this partition for itself, so it is never borrowed. Use another volume."), true}
	dynamic  = role{volume.Refuse(volume.Layered, "This is a Windows dynamic disk, whose volumes may continue on other disks. Use another disk or PC."), true}
	spaces   = role{volume.Refuse(volume.Layered, "This disk is part of a Windows Storage Spaces pool. Use another disk or PC."), true}
	luks     = role{refusal: ErrNoLUKS}
	dmCrypt  = role{volume.Refuse(volume.Encrypted, "This partition is marked as encrypted, so its free space cannot be seen. Use another volume or PC."), false}
	verity   = role{volume.Refuse(volume.Layered, "This disk holds a sealed system (dm-verity), which checks even its free space. Use another disk or PC."), true}
	zfs      = role{refusal: volume.Refuse(volume.Layered, "This partition is marked as part of a ZFS pool, so what is free cannot be told from it alone. Use another volume or PC.")}
	apple    = role{volume.NotUnderstood("one of Apple's formats (APFS, HFS+ or Core Storage)"), true}
	readOnly = role{volume.Refuse(volume.InUse, "This partition is marked read-only or hidden. Use another volume."), false}
)

func mbrRole(osType uint8) role {
	switch osType {
	case 0x01, 0x04, 0x06, 0x07, 0x0B, 0x0C, 0x0E, // FAT, exFAT, NTFS
		0x82, 0x83, 0x8E, 0xDA, 0xFD: // swap, Linux, LVM, md
		return data
	case 0xEF:
		return firmware
	case 0x11, 0x12, 0x14, 0x16, 0x17, 0x1B, 0x1C, 0x1E, 0x27, 0x84, 0xA0, 0xDE, 0xFE:
		return vendor
	case 0x42:
		return dynamic
	case 0xE7:
		return spaces
	case 0xE8:
		return luks
	case 0xAF:
		return apple
	}
	return role{refusal: volume.NotUnderstood("the partition type %#02x", osType)}
}

var gptRoles = map[string]role{
	"EBD0A0A2-B9E5-4433-87C0-68B6B72699C7": data, // Microsoft basic data
	"0FC63DAF-8483-4772-8E79-3D69D8477DE4": data, // Linux filesystem
	"0657FD6D-A4AB-43C4-84E5-0933C84B4F4F": data, // swap
	"E6D6D379-F507-44C2-A23C-238F2A3DF928": data, // LVM
	"A19D880F-05FC-4D3B-A006-743F0F84911E": data, // md
	"44479540-F297-41B2-9AF7-D131D5F0458A": data, // root, x86
	"4F68BCE3-E8CD-4DB1-96E7-FBCAF984B709": data, // root, x86-64
	"B921B045-1DF0-41C3-AF44-4C6F280D3FAE": data, // root, ARM64
	"933AC7E1-2EB4-4F13-B844-0E14E2AEF915": data, // /home
	"3B8F8425-20E0-4F3B-907F-1A25A76F98E8": data, // /srv
	"4D21B016-B534-45C2-A9FB-5C16E091FD2D": data, // /var
	"7EC6F557-3BC5-4ACA-B293-16EF5DF639D1": data, // /var/tmp

	"C12A7328-F81F-11D2-BA4B-00A0C93EC93B": firmware,                    // EFI system
	"21686148-6449-6E6F-744E-656564454649": firmware,                    // BIOS boot
	"BC13C2FF-59E6-4262-A352-B275FD6F7172": {refusal: firmware.refusal}, // extended boot loader
	"E3C9E316-0B5C-4DB8-817D-F92DF00215AE": reserved,
	"DE94BBA4-06D1-4D40-A16A-BFD50179D6AC": vendor, // Windows recovery
	"D3BFE2DE-3DAF-11DF-BA40-E3A556D89593": vendor, // Intel Fast Flash
	"F4019732-066E-4E12-8273-346C5641494F": vendor, // Sony
	"BFBFAFE7-A34F-448A-9A5B-6213EB736C22": vendor, // Lenovo
	"426F6F74-0000-11AA-AA11-00306543ECAC": vendor, // Apple boot
	"5808C8AA-7E8F-42E0-85D2-E1E90434CFB3": dynamic,
	"AF9B60A0-1431-4F62-BC68-3311714A69AD": dynamic,
	"E75CAF8F-F680-4CEE-AFA3-B001E56EFC2D": spaces,
	"D13C5D3B-B5D1-422A-B29F-9454FDC89D76": verity, // of root, x86
	"2C7357ED-EBD2-46D9-AEC1-23D437EC2BF5": verity, // of root, x86-64
	"CA7D7CCB-63ED-4C53-861C-1742536059CC": luks,
	"7FFEC5C9-2D00-49B7-8941-3EA10A5586B7": dmCrypt,
	"6A898CC3-1DD2-11B2-99A6-080020736631": zfs, // Solaris /usr, which OpenZFS uses
	"516E7CBA-6ECF-11D6-8FF8-00022D09712B": zfs, // FreeBSD
	"7C3457EF-0000-11AA-AA11-00306543ECAC": apple,
	"48465300-0000-11AA-AA11-00306543ECAC": apple,
	"53746F72-6167-11AA-AA11-00306543ECAC": apple,
}

// The attributes of a GPT entry that forbid lending.
const (
	requiredByPlatform = 1 << 0
	readOnlyAttribute  = 1 << 60
	shadowAttribute    = 1 << 61
	hiddenAttribute    = 1 << 62
)

func gptRole(e gptEntry) role {
	r, known := gptRoles[e.PartitionTypeGUID.String()]
	switch {
	case !known:
		return role{refusal: volume.NotUnderstood("the partition type %s", e.PartitionTypeGUID)}
	case r.refusal != nil && r != luks:
		return r
	case e.Attributes&requiredByPlatform != 0:
		return role{refusal: ErrVendor}
	case e.Attributes&(readOnlyAttribute|shadowAttribute|hiddenAttribute) != 0:
		return readOnly
	}
	return r
}
