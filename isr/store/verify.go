package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"sync"

	"github.com/zeebo/blake3"
	"golang.org/x/sync/errgroup"

	"github.com/transpart/transpart/isr/internal/backend"
)

// Report is what Verify found.
type Report struct {
	// Faults are the objects that are missing or damaged.
	Faults []Fault `json:"faults"`
	// Damaged are the versions that have lost data by them.
	Damaged  []Damage `json:"damaged"`
	Versions int      `json:"versions"`
	Bytes    int64    `json:"bytes"`
	// Restored counts the chunks and map nodes that a repair took from a backup.
	Restored int `json:"restored_chunks,omitempty"`
}

// Fault is one bad object.
type Fault struct {
	Object  string `json:"object"`
	Problem string `json:"problem"`
}

// Damage is what one version has lost, in bytes. Other is of its memory and device state.
type Damage struct {
	Ref
	Disk  int64 `json:"disk_bytes"`
	Other int64 `json:"other_bytes"`
}

// OK reports whether nothing is wrong.
func (r Report) OK() bool { return len(r.Faults) == 0 && len(r.Damaged) == 0 }

// packHealth is the result of reading one pack.
type packHealth struct {
	problem string // empty if it is sound
	bad     map[key]bool
}

// verifier remembers the packs that it has read.
type verifier struct {
	store    *Store
	progress Progress

	mu     sync.Mutex
	health map[*pack]packHealth
	bytes  int64
}

// Verify reads and checks everything that the store names. It may run beside
// writers. Damage is in the report, and is no error.
func (s *Store) Verify(ctx context.Context, progress Progress) (Report, error) {
	return newVerifier(s, progress).run(ctx)
}

func newVerifier(s *Store, progress Progress) *verifier {
	return &verifier{store: s, progress: progress, health: map[*pack]packHealth{}}
}

func (c *verifier) run(ctx context.Context) (Report, error) {
	var previous *view
	var report Report
	// What looks lost may have been replaced meanwhile, so damage counts once
	// the head has stayed the same, or has been looked at several times.
	for tries := 0; tries < 8; tries++ {
		v, err := c.store.refresh(ctx)
		if err != nil || v == previous {
			return report, err
		}
		if report, err = c.inspect(ctx, v); err != nil || report.OK() {
			return report, err
		}
		previous = v
	}
	return report, nil
}

func (c *verifier) inspect(ctx context.Context, v *view) (Report, error) {
	report := Report{Faults: []Fault{}, Damaged: []Damage{}}
	if err := c.checkSmallObjects(ctx, v, &report); err != nil {
		return report, err
	}
	packs := c.store.index.selectPacks(func(p *pack) bool { return p.listed || p.stray })
	if err := c.checkPacks(ctx, packs); err != nil {
		return report, err
	}
	for _, p := range packs {
		if problem := c.health[p].problem; problem != "" {
			report.Faults = append(report.Faults, Fault{p.name(), problem})
		}
	}
	report.Bytes = c.bytes
	losses := map[extent]int64{}
	for _, name := range v.head.names() {
		log, err := c.store.log(ctx, v, name)
		if err != nil {
			return report, err
		}
		for _, version := range log {
			damage, err := c.checkVersion(ctx, version, losses)
			if err != nil {
				return report, err
			}
			if report.Versions++; damage.Disk+damage.Other > 0 {
				report.Damaged = append(report.Damaged, damage)
			}
		}
	}
	return report, nil
}

func describeLoss(err error) string {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return "missing"
	case errors.Is(err, ErrDamaged), errors.Is(err, ErrNewerFormat):
		return "fails its check"
	}
	return fmt.Sprintf("unreadable (%v)", err)
}

func (c *verifier) checkSmallObjects(ctx context.Context, v *view, report *Report) error {
	s := c.store
	checks := map[string]func([]byte) error{}
	twin := func(name string, check func([]byte) error) {
		checks[name], checks[name+backend.CopySuffix] = check, check
	}
	twin(backend.Keys, func(object []byte) error {
		file, err := s.parseOwnKeys(object)
		// One from before a rekey is no spare, once the head needs the new keys.
		if keys := s.keys.Load(); err == nil && len(file.EarlierKeys) < len(keys.File.EarlierKeys) && !keys.StaleHead(v.stored) {
			return ErrDamaged
		}
		return err
	})
	twin(backend.Head, func(object []byte) error {
		_, err := s.openHead(object)
		return err
	})
	for name := range v.head.objects() {
		checks[name] = func(object []byte) error {
			if id, _ := objectID(name); blake3.Sum256(object) != id {
				return ErrDamaged
			}
			return nil
		}
	}
	for _, name := range slices.Sorted(maps.Keys(checks)) {
		object, err := s.read(ctx, name)
		if err == nil {
			err = checks[name](object)
		}
		switch {
		case errors.Is(err, fs.ErrNotExist) && v.head.Generation <= 1 && name != backend.Keys:
			// The making of the store was cut short, and the next write finishes it.
		case isLoss(err), errors.Is(err, ErrNewerFormat):
			report.Faults = append(report.Faults, Fault{name, describeLoss(err)})
		case err != nil:
			return err
		}
	}
	return nil
}

func (c *verifier) checkPacks(ctx context.Context, packs []*pack) error {
	unread := slices.DeleteFunc(slices.Clone(packs), func(p *pack) bool {
		_, read := c.health[p]
		return read
	})
	total := c.bytes
	for _, p := range unread {
		total += p.size()
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(workers() + 1)
	for _, p := range unread {
		group.Go(func() error {
			health, _, err := c.store.checkPack(ctx, p)
			c.mu.Lock()
			defer c.mu.Unlock()
			c.health[p], c.bytes = health, c.bytes+p.size()
			c.progress.report(c.bytes, total)
			return err
		})
	}
	return group.Wait()
}

// checkPack opens every blob of a pack. It returns the pack's bytes, with zeros for what cannot be read.
func (s *Store) checkPack(ctx context.Context, p *pack) (health packHealth, data []byte, err error) {
	if err := context.Cause(ctx); err != nil {
		return health, nil, err
	}
	data, err = s.readWholePack(ctx, p)
	if isLoss(err) {
		health.problem = describeLoss(err)
		data, err = s.readBlobByBlob(ctx, p, errors.Is(err, fs.ErrNotExist))
	}
	if err != nil {
		return health, nil, err
	}
	scratch := s.blobScratch()
	defer buffers.Put(scratch)
	for i, e := range p.entries {
		start, end := p.span(i)
		if blob, ok := s.openBlob(*scratch, data[start:end]); !ok || sum(blob.content).key() != e.key {
			if health.bad == nil {
				health.bad = map[key]bool{}
			}
			health.bad[e.key] = true
		}
	}
	if len(health.bad) > 0 {
		health.problem = fmt.Sprintf("%s, with %d of its %d chunks lost", cmp.Or(health.problem, describeLoss(ErrDamaged)), len(health.bad), len(p.entries))
	}
	return health, data, nil
}

func (s *Store) readBlobByBlob(ctx context.Context, p *pack, missing bool) ([]byte, error) {
	data := make([]byte, p.size())
	for i := 0; i < len(p.entries) && !missing; i++ {
		start, end := p.span(i)
		if err := s.readAt(ctx, p.name(), data[start:end], start); err != nil && !isLoss(err) {
			return nil, err
		}
	}
	return data, nil
}

// extent is a node with the bytes that it stands for, which are fewer at an image's end.
type extent struct {
	hash  Hash
	bytes int64
}

// checkVersion adds up what a version has lost. losses holds what is lost
// below each node seen so far, so that versions which share one share the work.
func (c *verifier) checkVersion(ctx context.Context, version Version, losses map[extent]int64) (Damage, error) {
	damage := Damage{Ref: version.Ref()}
	for i, image := range version.images() {
		lost, err := c.lostBelow(ctx, image, c.store.top(image), losses)
		if err != nil {
			return damage, err
		}
		if i == 0 {
			damage.Disk = lost
		} else {
			damage.Other += lost
		}
	}
	return damage, nil
}

func (c *verifier) lostBelow(ctx context.Context, image Image, t subtree, losses map[extent]int64) (int64, error) {
	s := c.store
	here := s.extent(image, t)
	if t.hash.IsZero() || here.bytes <= 0 {
		return 0, nil
	}
	if lost, seen := losses[here]; seen {
		return lost, nil
	}
	if !c.hasGood(t.hash) {
		return here.bytes, nil
	} else if t.level == 0 {
		return 0, nil
	}
	n, err := s.node(ctx, t.hash)
	if errors.Is(err, ErrDamaged) {
		losses[here] = here.bytes
		return here.bytes, nil
	} else if err := cmp.Or(err, context.Cause(ctx)); err != nil {
		return 0, err
	}
	if t.level > 1 {
		var unseen []Hash
		for i, h := range n {
			if _, seen := losses[s.extent(image, t.child(n, i))]; !seen && c.hasGood(h) {
				unseen = append(unseen, h)
			}
		}
		if err := s.warmNodes(ctx, unseen); err != nil {
			return 0, err
		}
	}
	var total int64
	for i := range n {
		lost, err := c.lostBelow(ctx, image, t.child(n, i), losses)
		if err != nil {
			return 0, err
		}
		total += lost
	}
	losses[here] = total
	return total, nil
}

func (s *Store) extent(image Image, t subtree) extent {
	return extent{t.hash, min(span(t.level)*s.chunkSize, image.Size-t.first*s.chunkSize)}
}

func (c *verifier) hasGood(h Hash) bool {
	k := h.key()
	_, good := c.store.index.find(k, func(p *pack) bool { return !c.health[p].bad[k] })
	return good
}
