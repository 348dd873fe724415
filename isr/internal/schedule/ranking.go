package schedule

import (
	"cmp"
	"container/list"
	"slices"
)

// ranking counts the accesses to numbered things, and keeps those that are
// listed in the order of their counts. Only relist takes more than constant time.
type ranking struct {
	counts map[int64]int
	listed map[int64]position
	levels list.List // of *level, lowest count first
}

// level holds the things that have one count, in the order they got it.
type level struct {
	count  int
	things list.List // of int64
}

type position struct{ level, thing *list.Element }

func levelOf(e *list.Element) *level { return e.Value.(*level) }

func newRanking() *ranking {
	return &ranking{counts: map[int64]int{}, listed: map[int64]position{}}
}

// relist makes these the listed things. Equals keep their order.
func (r *ranking) relist(things []int64) {
	clear(r.listed)
	r.levels.Init()
	things = slices.Clone(things)
	slices.SortStableFunc(things, func(a, b int64) int { return cmp.Compare(r.counts[a], r.counts[b]) })
	for _, thing := range things {
		top := r.levels.Back()
		if top == nil || levelOf(top).count != r.counts[thing] {
			top = r.levels.PushBack(&level{count: r.counts[thing]})
		}
		r.place(thing, top)
	}
}

func (r *ranking) place(thing int64, at *list.Element) {
	r.listed[thing] = position{at, levelOf(at).things.PushBack(thing)}
}

// listUncounted lists a thing whose count is 0.
func (r *ranking) listUncounted(thing int64) {
	if _, listed := r.listed[thing]; listed {
		return
	}
	bottom := r.levels.Front()
	if bottom == nil || levelOf(bottom).count != 0 {
		bottom = r.levels.PushFront(&level{})
	}
	r.place(thing, bottom)
}

func (r *ranking) unlist(thing int64) {
	at, listed := r.listed[thing]
	if !listed {
		return
	}
	delete(r.listed, thing)
	things := &levelOf(at.level).things
	if things.Remove(at.thing); things.Len() == 0 {
		r.levels.Remove(at.level)
	}
}

// count adds 1 or -1 to a thing's count.
func (r *ranking) count(thing int64, step int) {
	count := r.counts[thing] + step
	if r.counts[thing] = count; count == 0 {
		delete(r.counts, thing)
	}
	at, listed := r.listed[thing]
	if !listed {
		return
	}
	next, insert := at.level.Next(), r.levels.InsertAfter
	if step < 0 {
		next, insert = at.level.Prev(), r.levels.InsertBefore
	}
	if next == nil || levelOf(next).count != count {
		next = insert(&level{count: count}, at.level)
	}
	r.unlist(thing)
	r.place(thing, next)
}

// first returns the listed thing with the highest or the lowest count.
func (r *ranking) first(highest bool) (thing int64, found bool) {
	end := r.levels.Front()
	if highest {
		end = r.levels.Back()
	}
	if end == nil {
		return 0, false
	}
	return levelOf(end).things.Front().Value.(int64), true
}
