package backend

import (
	"slices"
	"sync"
)

// wholeBudget holds about 16 packs.
const wholeBudget = 64 << 20

// wholeObjects keeps the latest objects from a server that ignores Range, which
// would otherwise send a whole pack for each chunk.
type wholeObjects struct {
	mu      sync.Mutex
	objects []wholeObject // the last used is last
	bytes   int
}

type wholeObject struct {
	name string
	data []byte
}

func (w *wholeObjects) index(name string) int {
	return slices.IndexFunc(w.objects, func(o wholeObject) bool { return o.name == name })
}

func (w *wholeObjects) get(name string) ([]byte, bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	i := w.index(name)
	if i < 0 {
		return nil, false
	}
	found := w.objects[i]
	w.objects = append(slices.Delete(w.objects, i, i+1), found)
	return found.data, true
}

func (w *wholeObjects) keep(name string, data []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !IsImmutable(name) || w.index(name) >= 0 {
		return
	}
	w.objects, w.bytes = append(w.objects, wholeObject{name, data}), w.bytes+len(data)
	for w.bytes > wholeBudget {
		w.bytes -= len(w.objects[0].data)
		w.objects = slices.Delete(w.objects, 0, 1)
	}
}
