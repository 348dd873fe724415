package freeblocks

// Report is the result of a scan. It marshals to the JSON of `transpart scan`.
type Report struct {
	// Veto is set when nothing on the host may be borrowed.
	Veto    *Veto    `json:"veto"`
	Volumes []Volume `json:"volumes"`
	// Extents are in disk order and never overlap.
	Extents []Extent `json:"extents"`
	// TotalBytes is the sum of the extents' lengths. A mirrored extent counts once.
	TotalBytes int64 `json:"total_bytes"`
}

// Veto says why a whole host lends nothing: a system on it is, or may be, asleep.
// The message names the volumes that show it.
type Veto struct {
	Reason  Reason `json:"reason"`
	Message string `json:"message"`
}

// Volume is the verdict on a partition, a bare disk, an array or a logical volume.
type Volume struct {
	// Disk and Partition say where the volume starts. Partitions are numbered
	// as Linux numbers them; 0 is the whole disk.
	Disk      string `json:"disk"`
	Partition int    `json:"partition"`
	// Name tells apart the volumes inside LVM ("group/volume") and md RAID.
	Name string `json:"name,omitempty"`
	// Type is the format found, such as "ext4" or "ntfs", or "unknown".
	Type string `json:"type"`
	// Encryption is "luks" or "bitlocker" for a volume inside one that was unlocked.
	Encryption string `json:"encryption,omitempty"`
	// Locked marks an encrypted volume that a scan with the right key would look into.
	Locked  bool    `json:"locked,omitempty"`
	Verdict Verdict `json:"verdict"`
	// Reason and Message are empty for a volume that lends. Message is one
	// sentence of cause and one of remedy.
	Reason  Reason `json:"reason"`
	Message string `json:"message"`
	// FreeBytes is all the free space of a volume that lends, in runs of any length.
	FreeBytes int64 `json:"free_bytes"`

	Label string `json:"-"`
	Size  int64  `json:"-"`
	// LentBytes is the part of FreeBytes that is among the report's extents.
	LentBytes int64 `json:"-"`
	// Spans are the ranges of the disks that the volume occupies, mirrors included.
	Spans []Span `json:"-"`
}

// Span is a range of bytes on a disk.
type Span struct {
	Disk           string
	Offset, Length int64
}

// Extent is a run of free bytes. Offset and Length are multiples of Alignment.
type Extent struct {
	Disk   string `json:"disk"`
	Offset int64  `json:"offset"`
	Length int64  `json:"length"`
	// Mirrors are the extent's places on the other members of a RAID1 array.
	// Whatever is written to the extent must be written to them too.
	Mirrors []Mirror `json:"mirrors,omitempty"`
}

// Mirror is the start of a copy of an extent. It is aligned to a sector.
type Mirror struct {
	Disk   string `json:"disk"`
	Offset int64  `json:"offset"`
}

// Verdict says whether a volume's free space may be borrowed.
type Verdict string

// The verdicts.
const (
	Lend   Verdict = "lend"
	Refuse Verdict = "refuse"
)

// Reason is the kind of a refusal.
type Reason string

// The reasons.
const (
	Hibernated   Reason = "hibernated"    // a system on this host is asleep
	Unclean      Reason = "unclean"       // not shut down properly
	Inconsistent Reason = "inconsistent"  // its records are damaged or contradict each other
	ShadowCopies Reason = "shadow-copies" // it is not certain which free space Windows restore points need
	Encrypted    Reason = "encrypted"     // LUKS, BitLocker, FileVault
	RAIDMember   Reason = "raid-member"   // part of an array that cannot lend
	Layered      Reason = "layered"       // a cache, thin volume, snapshot, dynamic disk or pool
	Ambiguous    Reason = "ambiguous"     // it can be read in more than one way
	Truncated    Reason = "truncated"     // part of it is missing
	InUse        Reason = "in-use"        // mounted, held, read-only or a plug-in drive
	Unreadable   Reason = "unreadable"    // the disk returned an error
	Unsupported  Reason = "unsupported"   // a format or feature that is not understood
)
