// Package volume is what the readers of all formats share: a bounded view of
// a device, refusals, and the ledger that checks free space against its owners.
package volume

import (
	"errors"
	"fmt"
)

// Reason is the kind of a refusal. Package freeblocks documents the values.
type Reason string

// The reasons.
const (
	Hibernated   Reason = "hibernated"
	Unclean      Reason = "unclean"
	Inconsistent Reason = "inconsistent"
	ShadowCopies Reason = "shadow-copies"
	Encrypted    Reason = "encrypted"
	RAIDMember   Reason = "raid-member"
	Layered      Reason = "layered"
	Ambiguous    Reason = "ambiguous"
	Truncated    Reason = "truncated"
	InUse        Reason = "in-use"
	Unreadable   Reason = "unreadable"
	Unsupported  Reason = "unsupported"
)

// Refusal is the error that says why a volume does not lend.
type Refusal struct {
	Reason Reason
	// Message is one sentence of cause and one of remedy.
	Message string
}

func (r *Refusal) Error() string { return r.Message }

// Refuse returns a Refusal.
func Refuse(reason Reason, format string, args ...any) error {
	return &Refusal{reason, fmt.Sprintf(format, args...)}
}

// ReasonOf returns the reason of a Refusal, and "" for any other error.
func ReasonOf(err error) Reason {
	if refusal, ok := errors.AsType[*Refusal](err); ok {
		return refusal.Reason
	}
	return ""
}

// Damaged refuses a volume whose records contradict each other. The detail is
// a clause for whoever repairs it.
func Damaged(detail string, args ...any) error {
	return Refuse(Inconsistent, "This volume's records are damaged (%s). Ask the PC's owner to back it up and run their system's disk check.", fmt.Sprintf(detail, args...))
}

// NotUnderstood refuses a volume for a feature, named by a noun phrase.
func NotUnderstood(feature string, args ...any) error {
	return Refuse(Unsupported, "This volume uses %s, which TransPart cannot check. Use another volume or PC.", fmt.Sprintf(feature, args...))
}

// NotShutDown refuses a volume that its system had not finished with.
func NotShutDown(detail string) error {
	return Refuse(Unclean, "This volume was not shut down properly, or its system is asleep (%s). Start the PC's own system, choose Restart, and boot the stick then.", detail)
}

// The refusals that veto a host. The scanner adds to the first sentence where it saw the sign.
var (
	ErrLinuxAsleep   = Refuse(Hibernated, "Linux is asleep (hibernated). Start Linux, shut it down fully, and boot the stick then; if no Linux uses that swap any more, ask the PC's owner to delete it or make it anew.")
	ErrWindowsAsleep = Refuse(Hibernated, "Windows is asleep (Fast Startup or hibernation). In Windows choose Restart, not Shut down, and boot the stick then; if no Windows starts from such a volume any more, ask the PC's owner to delete the leftover hiberfil.sys on it.")
)

// ErrTruncated refuses a volume that claims more room than it has.
var ErrTruncated = Refuse(Truncated, "This volume is larger than the disk or partition that holds it, so part of it is missing. Connect all of the PC's disks, or use a complete image.")

// Gravest returns the first error that vetoes the host, or else the first error.
func Gravest(errs ...error) error {
	var first error
	for _, err := range errs {
		if ReasonOf(err) == Hibernated {
			return err
		}
		if first == nil {
			first = err
		}
	}
	return first
}
