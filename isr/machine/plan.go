package machine

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/isr/store"
)

const (
	// machineType is the oldest that has all we need, so that a parcel which
	// first ran on a desktop with a newer QEMU still runs from a stick.
	machineType = "pc-q35-7.2"

	// Values of store.Suspended.Accelerator.
	acceleratorKVM = "kvm"
	acceleratorTCG = "tcg"
)

// ResumeError says why saved memory cannot be resumed here. A cold boot is
// still possible, and leaves that memory in its version.
type ResumeError struct {
	Cause string
	// CanEmulate says that the guest would resume, slowly, with Config.Emulate.
	CanEmulate bool
}

func (e *ResumeError) Error() string { return "the guest cannot resume here: " + e.Cause }

// Check returns the *ResumeError that Prepare would, without loading anything.
func Check(state store.State, config Config) error {
	_, err := thisHost(config).plan(state, config)
	return err
}

// plan is how a guest is to run here.
type plan struct {
	settings store.Machine // what the parcel keeps for its next boot
	hardware store.Machine // what runs now
	kvm      bool
	resume   bool
	notices  []string
}

func (p plan) accelerator() string {
	if p.kvm {
		return acceleratorKVM
	}
	return acceleratorTCG
}

func (h host) plan(state store.State, config Config) (plan, error) {
	p := plan{settings: state.Machine, kvm: h.noKVM == nil && !config.Emulate}
	if state.Suspended == nil || config.ColdBoot {
		return h.planBoot(p)
	}
	p.resume, p.hardware = true, state.Suspended.Machine
	savedWithKVM := state.Suspended.Accelerator == acceleratorKVM
	refuse := func(format string, values ...any) (plan, error) {
		return plan{}, &ResumeError{Cause: fmt.Sprintf(format, values...)}
	}
	switch {
	case cpuFeatures(p.hardware.CPU) == nil:
		return refuse("its CPU, %q, is one that only a newer TransPart knows", p.hardware.CPU)
	case p.hardware.Memory > h.memory:
		return refuse("it has %v of memory, and this PC can spare %v", bytesize.Size(p.hardware.Memory), bytesize.Size(h.memory))
	case savedWithKVM && h.noKVM != nil:
		return refuse("it was suspended with hardware virtualisation, but %v", h.noKVM)
	case savedWithKVM && !p.kvm:
		return refuse("it was suspended with hardware virtualisation, and emulation cannot take over from that")
	case !savedWithKVM && p.kvm:
		return plan{}, &ResumeError{Cause: "it was suspended under emulation, and hardware virtualisation cannot take over from that", CanEmulate: true}
	case p.kvm && h.lacks(p.hardware.CPU) != nil:
		return refuse("it uses CPU features that this PC lacks (%s)", strings.Join(h.lacks(p.hardware.CPU), ", "))
	}
	return p, nil
}

// planBoot pins what is not yet pinned, and makes do with less where this PC has less.
func (h host) planBoot(p plan) (plan, error) {
	p.settings.Type = cmp.Or(p.settings.Type, machineType)
	p.settings.CPU = cmp.Or(p.settings.CPU, defaultCPU)
	if cpuFeatures(p.settings.CPU) == nil {
		return plan{}, fmt.Errorf("the parcel's CPU, %q, is unknown: use a newer TransPart, or choose another with `transpart set --cpu`", p.settings.CPU)
	}
	p.hardware = p.settings
	p.hardware.CPUs = min(max(p.hardware.CPUs, 1), MaxCPUs)
	if best := h.bestCPU(p.settings.CPU); p.kvm && best != p.settings.CPU {
		p.hardware.CPU = best
		p.notices = append(p.notices, fmt.Sprintf("This PC's CPU lacks %s, so the guest gets %s instead of %s until it next boots.",
			strings.Join(h.lacks(p.settings.CPU), ", "), best, p.settings.CPU))
	}
	p.hardware.Memory = min(p.settings.Memory, h.memory, MaxMemory) / bytesize.MiB * bytesize.MiB
	if p.hardware.Memory < MinMemory {
		return plan{}, fmt.Errorf("a guest needs at least %v of memory, but this one has %v and this PC can spare %v: change it with `transpart set --memory`, or use another PC",
			bytesize.Size(MinMemory), bytesize.Size(p.settings.Memory), bytesize.Size(max(h.memory, 0)))
	}
	if p.settings.Memory > h.memory {
		p.notices = append(p.notices, fmt.Sprintf("This PC has little RAM, so the guest gets %v instead of %v until it next boots.",
			bytesize.Size(p.hardware.Memory), bytesize.Size(p.settings.Memory)))
	}
	return p, nil
}

// Recovery is the choice after a session that ended without saving. Opening a
// session on either version loses neither.
type Recovery struct {
	// Recovered is the last checkpoint: the newest disk, to be booted.
	Recovered store.Version
	// Suspended is the newest version with memory, to be resumed. It is nil if there is none.
	Suspended *store.Version
}

// FindRecovery returns the choice for a parcel whose last session crashed, and otherwise nil.
func FindRecovery(ctx context.Context, s *store.Store, name string) (*Recovery, error) {
	versions, err := s.Log(ctx, name)
	if err != nil {
		return nil, err
	}
	slices.Reverse(versions)
	if len(versions) == 0 || versions[0].Cause != store.Recovered {
		return nil, nil
	}
	recovery := &Recovery{Recovered: versions[0]}
	if i := slices.IndexFunc(versions, func(v store.Version) bool { return v.Suspended != nil }); i >= 0 {
		recovery.Suspended = &versions[i]
	}
	return recovery, nil
}
