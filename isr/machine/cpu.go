package machine

import (
	"fmt"
	"slices"
	"strings"
)

// cpuModel is a fixed set of features that CPUs of both makers have.
type cpuModel struct {
	name string
	adds []cpuFeature // to the model before it
}

// cpuFeature has a name in QEMU and one in /proc/cpuinfo.
type cpuFeature struct{ qemu, linux string }

// cpuModels follow the levels of the x86-64 ABI. Parcels name them, so they never change.
var cpuModels = []cpuModel{
	{"x86-64-v1", []cpuFeature{{"pni", "pni"}, {"cx16", "cx16"}, {"lahf-lm", "lahf_lm"}, {"nx", "nx"}}},
	{"x86-64-v2", []cpuFeature{{"ssse3", "ssse3"}, {"sse4.1", "sse4_1"}, {"sse4.2", "sse4_2"}, {"popcnt", "popcnt"}}},
	{"x86-64-v2-aes", []cpuFeature{{"aes", "aes"}, {"pclmulqdq", "pclmulqdq"}}},
	{"x86-64-v3", []cpuFeature{{"xsave", "xsave"}, {"avx", "avx"}, {"avx2", "avx2"}, {"bmi1", "bmi1"}, {"bmi2", "bmi2"},
		{"f16c", "f16c"}, {"fma", "fma"}, {"abm", "abm"}, {"movbe", "movbe"}}},
}

const (
	// defaultCPU runs current systems, and on nearly every PC since 2011.
	defaultCPU = "x86-64-v2-aes"
	// cpuBase names all that KVM would otherwise take from the host: the maker and the address width.
	cpuBase = "qemu64,vendor=AuthenticAMD,phys-bits=39,svm=off"
)

// CPUModels returns what a parcel's CPU may be, from the one that runs on the most PCs to the fastest.
func CPUModels() []string {
	var names []string
	for _, model := range cpuModels {
		names = append(names, model.name)
	}
	return names
}

// cpuFeatures returns all features of a model, or nil if there is no such model.
func cpuFeatures(name string) []cpuFeature {
	var features []cpuFeature
	for _, model := range cpuModels[:slices.Index(CPUModels(), name)+1] {
		features = append(features, model.adds...)
	}
	return features
}

// qemuCPU returns a model as QEMU takes it.
func qemuCPU(name string) string {
	var text strings.Builder
	text.WriteString(cpuBase)
	for _, feature := range cpuFeatures(name) {
		fmt.Fprintf(&text, ",%s=on", feature.qemu)
	}
	return text.String()
}

// lacks returns the features of a model that this PC's CPU does not have.
func (h host) lacks(model string) []string {
	var missing []string
	for _, feature := range cpuFeatures(model) {
		if !slices.Contains(h.flags, feature.linux) {
			missing = append(missing, feature.linux)
		}
	}
	return missing
}

// bestCPU returns the fastest model up to limit that KVM can run here.
func (h host) bestCPU(limit string) string {
	names := CPUModels()
	i := slices.Index(names, limit)
	for i > 0 && h.lacks(names[i]) != nil {
		i--
	}
	return names[i]
}
