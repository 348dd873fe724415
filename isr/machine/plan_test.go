package machine

import (
	"errors"
	"io/fs"
	"slices"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/isr/store"
)

var (
	core2   = strings.Fields("nx pni cx16 lahf_lm ssse3 sse4_1 vmx")
	haswell = append(strings.Fields("sse4_2 popcnt aes pclmulqdq xsave avx avx2 bmi1 bmi2 f16c fma abm movbe"), core2...)
)

func suspended(accelerator, cpu string) store.State {
	machine := store.Machine{Memory: bytesize.GiB, CPUs: 2, Type: machineType, CPU: cpu}
	return store.State{Machine: machine, Suspended: &store.Suspended{Machine: machine, Accelerator: accelerator}}
}

func TestResumeOrColdBoot(t *testing.T) {
	able := host{flags: haswell, memory: 8 * bytesize.GiB}
	old, small, off := able, able, able
	old.flags, small.memory, off.noKVM = core2, 700*bytesize.MiB+5, errors.New("it is switched off")
	for _, c := range []struct {
		name    string
		host    host
		state   store.State
		emulate bool
		cause   string // "" if it resumes
		cpu     string // of a cold boot
		memory  int64
	}{
		{"same baseline", able, suspended("kvm", "x86-64-v3"), false, "", "x86-64-v3", bytesize.GiB},
		{"old CPU with the baseline", old, suspended("kvm", "x86-64-v1"), false, "", "x86-64-v1", bytesize.GiB},
		{"old CPU", old, suspended("kvm", defaultCPU), false, "sse4_2, popcnt, aes", "x86-64-v1", bytesize.GiB},
		{"old CPU, emulated", old, suspended("tcg", "x86-64-v3"), true, "", "x86-64-v3", bytesize.GiB},
		{"little RAM", small, suspended("kvm", defaultCPU), false, "can spare 700 MiB", defaultCPU, 700 * bytesize.MiB},
		{"no KVM", off, suspended("kvm", defaultCPU), false, "it is switched off", defaultCPU, bytesize.GiB},
		{"KVM declined", able, suspended("kvm", defaultCPU), true, "emulation cannot", defaultCPU, bytesize.GiB},
		{"KVM gained", able, suspended("tcg", defaultCPU), false, "under emulation", defaultCPU, bytesize.GiB},
	} {
		t.Run(c.name, func(t *testing.T) {
			resumed, err := c.host.plan(c.state, Config{Emulate: c.emulate})
			var refusal *ResumeError
			switch {
			case c.cause == "" && (err != nil || !resumed.resume || resumed.accelerator() != c.state.Suspended.Accelerator):
				t.Errorf("want a resume, got %+v, %v", resumed, err)
			case c.cause != "" && (!errors.As(err, &refusal) || !strings.Contains(refusal.Cause, c.cause)):
				t.Errorf("want a refusal with %q, got %v", c.cause, err)
			case refusal != nil && refusal.CanEmulate != (c.name == "KVM gained"):
				t.Errorf("CanEmulate is %v", refusal.CanEmulate)
			}
			booted, err := c.host.plan(c.state, Config{Emulate: c.emulate, ColdBoot: true})
			if err != nil || booted.resume || booted.hardware.CPU != c.cpu || booted.hardware.Memory != c.memory {
				t.Errorf("a cold boot gives %+v, %v", booted, err)
			}
			if booted.settings != c.state.Machine || (booted.hardware != booted.settings) != (booted.notices != nil) {
				t.Errorf("making do with less must be told, and must not change the parcel: %+v", booted)
			}
		})
	}
}

func TestFirstBootPinsTheSameOnEveryPC(t *testing.T) {
	for _, flags := range [][]string{core2, haswell} {
		p, err := host{flags: flags, memory: bytesize.GiB}.plan(store.State{Machine: store.Machine{Memory: bytesize.GiB}}, Config{})
		if err != nil || p.settings.Type != "pc-q35-7.2" || p.settings.CPU != "x86-64-v2-aes" {
			t.Errorf("pinned %+v, %v", p.settings, err)
		}
	}
}

func TestUnknownCPUIsNamed(t *testing.T) {
	for _, coldBoot := range []bool{false, true} {
		_, err := host{memory: bytesize.GiB}.plan(suspended("kvm", "host,invtsc=on"), Config{ColdBoot: coldBoot})
		if err == nil || !strings.Contains(err.Error(), "newer TransPart") {
			t.Errorf("got %v", err)
		}
	}
}

func TestMissingKVMHasARemedy(t *testing.T) {
	incapable := slices.DeleteFunc(slices.Clone(core2), func(flag string) bool { return flag == "vmx" })
	for want, err := range map[string]error{
		"firmware set-up": explainKVM(incapable, fs.ErrNotExist),
		"nested":          explainKVM([]string{"hypervisor"}, nil),
		"kvm_amd":         explainKVM([]string{"svm"}, fs.ErrNotExist),
		"adduser":         explainKVM(core2, fs.ErrPermission),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
	if err := explainKVM(core2, nil); err != nil {
		t.Error(err)
	}
}
