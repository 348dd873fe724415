package store

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/transpart/transpart/isr/internal/backend"
	"github.com/transpart/transpart/isr/internal/keyring"
)

const defaultChunkSize = 64 << 10

// Options say how to open a store.
type Options struct {
	// Passphrase is asked once, after the store has been found.
	Passphrase func(creating bool) ([]byte, error)
	// Create makes a store where the folder is missing or empty.
	Create bool
	// Unavailable, if set, is called when the medium fails, as when a stick is
	// pulled. It blocks until the medium is back at the same path and returns
	// nil. The store then goes on, having lost nothing; if the medium is not
	// back, or is another, it calls again. During the call it holds no file open.
	Unavailable func(context.Context, error) error
	// ID, if set, is the identity that the store must have. It protects the
	// holder of a shared reading key from a server that is an impostor. It may
	// also be what SignerID has returned at some time.
	ID string
	// OlderKey is asked about each key that is Older, when the data key is about
	// to change. It returns that key's passphrase, or the consent to drop it. If
	// it is nil, the change fails.
	OlderKey func(Key) (passphrase []byte, drop bool, err error)
	// BackupOf, if set, lends its key in use and its recovery key to a store that
	// is created with that key's passphrase. A recovery key that is Older is
	// asked of its OlderKey, and left out if that is nil or drops it.
	BackupOf *Store
	// Token lets one write to a `transpart serve`.
	Token string
	// CheapKey makes a new store whose passphrase can be guessed quickly. It is for tests.
	CheapKey bool
	// Via lets packages of this module put something between the store and
	// its location, such as a swarm or a simulated drive.
	//
	// Deprecated: It exposes an internal type, and is meant only for this module.
	Via func(backend.Backend) backend.Backend
}

// Store is an open store. Its methods may be called concurrently, and other
// processes may use the same store at the same time.
type Store struct {
	location  string
	backend   backend.Backend
	traits    backend.Traits
	dir       string // of a store that is not remote
	removable bool   // the medium may be pulled and put back
	close     func() error
	chunkSize int64
	token     string // tells this Store's locks from those of others

	keys     atomic.Pointer[keyring.Keys]
	keying   turn // held to replace keys
	olderKey func(Key) ([]byte, bool, error)

	view       atomic.Pointer[view]
	refreshing turn
	updating   turn
	index      *index
	nodes      nodeCache
	near       atomic.Pointer[Store]
	sources    sources

	freeing                 atomic.Int64 // calls of Prune and Remove that are running
	bytesRead, bytesWritten atomic.Int64
}

// Open opens the store at a location: a folder, a stick (a device or an image
// file, which stays mounted until Close), or an http, https or s3 URL.
func Open(ctx context.Context, location string, options Options) (*Store, error) {
	medium, err := backend.Open(ctx, location, options.Token)
	if err != nil {
		return nil, err
	}
	s := &Store{location: backend.Redact(location), backend: medium, keying: newTurn(), refreshing: newTurn(), updating: newTurn(), index: newIndex()}
	s.dir, s.token, s.olderKey = medium.Dir, rand.Text()[:12], options.OlderKey
	s.sources.server, _ = medium.Backend.(*backend.Web)
	if options.Via != nil {
		s.backend = options.Via(medium)
	}
	outer := s.backend
	s.close = sync.OnceValue(func() error { return errors.Join(outer.Close(), medium.Release()) })
	s.view.Store(&view{head: &head{Parcels: map[string]*parcel{}}})
	if err := s.open(ctx, options); err != nil {
		_ = s.Close()
		return nil, err
	}
	if options.Unavailable != nil && !s.traits.Remote {
		s.removable = true
		s.backend = backend.NewPatient(s.backend, func(ctx context.Context, cause error) error {
			return medium.Await(ctx, func() error { return options.Unavailable(ctx, cause) })
		}, s.checkSame)
	}
	return s, nil
}

func (s *Store) open(ctx context.Context, options Options) (err error) {
	if s.traits, err = s.backend.Traits(ctx); err != nil {
		return err
	}
	file, _, err := s.readKeyFile(ctx, keyring.Parse)
	switch {
	case errors.Is(err, fs.ErrNotExist) && options.Create && options.ID == "":
		if err := s.create(ctx, options); !errors.Is(err, backend.ErrChanged) {
			return err
		}
		options.Create = false // another process made it first
		return s.open(ctx, options)
	case err != nil:
		return explainKeyFile(s.location, err)
	}
	if options.ID != "" && !slices.Contains(file.IDs(), strings.ToLower(options.ID)) {
		return fmt.Errorf("the store at %s has the identity %s, not %s: check the location, and that it is no copy from before a key was removed", s.location, file.ID(), options.ID)
	}
	passphrase, err := options.passphrase(false)
	if err != nil {
		return err
	}
	secret, _ := findSecret(file, passphrase)
	keys, err := file.UnlockWith(secret)
	if errors.Is(err, ErrWrongPassphrase) {
		return fmt.Errorf("%w for %s: %s", err, s.location, passphraseAdvice(file, passphrase))
	} else if err != nil {
		return fmt.Errorf("the key file of %s is %w: restore it from a backup", s.location, err)
	}
	s.keys.Store(keys)
	s.chunkSize = file.ChunkSize
	if _, err = s.refresh(ctx); err == nil {
		s.tendKeys(ctx)
	}
	return err
}

func explainKeyFile(location string, err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("there is %w at %s: check the location, or make one with `transpart import`", ErrNoStore, location)
	case errors.Is(err, ErrNewerFormat):
		return fmt.Errorf("%s is %w", location, err)
	case errors.Is(err, ErrDamaged):
		return fmt.Errorf("%s is not a store, or its key file and the spare copy are both %w: check the location, or restore `keys` from a backup", location, err)
	}
	return fmt.Errorf("opening the store: %w", err)
}

func (o Options) passphrase(creating bool) ([]byte, error) {
	if o.Passphrase == nil {
		return nil, errors.New("a store needs a passphrase, and Options.Passphrase is nil")
	}
	passphrase, err := o.Passphrase(creating)
	if err == nil && creating && len(passphrase) == 0 {
		return nil, errEmptyPassphrase
	}
	return passphrase, err
}

var errEmptyPassphrase = errors.New("the passphrase is empty: choose one of several words")

func (s *Store) create(ctx context.Context, options Options) error {
	if !s.traits.Writable {
		return fmt.Errorf("there is %w at %s, and it is %w: choose a place that you can write to", ErrNoStore, s.location, ErrReadOnly)
	}
	present, err := s.backend.List(ctx, "")
	if err != nil {
		return err
	}
	if slices.ContainsFunc(present, func(o backend.Object) bool { return o.Name == backend.Keys }) {
		return backend.ErrChanged
	}
	for _, object := range present {
		if name := path.Base(object.Name); name != "lost+found" && name != backend.Keys+backend.TempSuffix {
			return fmt.Errorf("there is %w at %s, and it holds other files, such as %s: choose a new or empty folder", ErrNoStore, s.location, name)
		}
	}
	passphrase, err := options.passphrase(true)
	if err != nil {
		return err
	}
	keys, err := firstKeys(passphrase, options)
	if err != nil {
		return err
	}
	s.chunkSize = keys.File.ChunkSize
	if err := s.writeKeyFile(ctx, nil, keys); err != nil {
		return err
	}
	return s.update(ctx, func(*view) error { return nil })
}

func firstKeys(passphrase []byte, options Options) (*keyring.Keys, error) {
	if options.BackupOf != nil {
		if keys, err := options.BackupOf.backupKeys(passphrase); keys != nil || err != nil {
			return keys, err
		}
	}
	cost := keyring.DefaultCost()
	if options.CheapKey {
		cost = keyring.CheapCost()
	}
	draft := keyring.New(defaultChunkSize, cost)
	if err := setPassphrase(draft, firstSlot, passphrase, true); err != nil {
		return nil, err
	}
	return draft.Finish()
}

// checkSame fails unless the medium holds this store.
func (s *Store) checkSame(ctx context.Context, medium backend.Backend) error {
	file, _, err := readTwin(ctx, medium.Read, backend.Keys, keyring.Parse)
	if err == nil && file.ID() != s.ID() {
		return fmt.Errorf("%s now holds another store: put back the drive that was there", s.location)
	}
	return err
}

// Close releases the store, and unmounts it if it is a stick. Close its writers first.
func (s *Store) Close() error {
	if near := s.near.Swap(nil); near != nil {
		return errors.Join(s.close(), near.Close())
	}
	return s.close()
}

// ID is the store's identity, which copies of it share.
func (s *Store) ID() string { return s.keys.Load().File.ID() }

// SignerID is ID until a key that could write is removed or changed. From then
// on it differs, and as Options.ID it also refuses a store made by that key's holder.
func (s *Store) SignerID() string {
	ids := s.keys.Load().File.IDs()
	return ids[len(ids)-1]
}

// ChunkSize is the length of every chunk.
func (s *Store) ChunkSize() int64 { return s.chunkSize }

// Writable reports whether both the location and the key allow writing.
func (s *Store) Writable() bool { return s.checkWritable() == nil }

func (s *Store) checkWritable() error {
	switch {
	case !s.keys.Load().CanWrite():
		return fmt.Errorf("this passphrase opens %s %w: give one that may write, or use --discard to run without saving", s.location, ErrReadOnly)
	case !s.traits.Writable && s.traits.Remote && s.sources.server == nil:
		return fmt.Errorf("%s is %w without credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or AWS_PROFILE, use --discard to run without saving, or pull the parcel", s.location, ErrReadOnly)
	case !s.traits.Writable && s.traits.Remote:
		return fmt.Errorf("%s is %w: set TRANSPART_TOKEN if the server takes writes, use --discard to run without saving, or pull the parcel", s.location, ErrReadOnly)
	case !s.traits.Writable && !s.remounted():
		return fmt.Errorf("%s is %w: check its permissions and write protection, or use --discard to run without saving", s.location, ErrReadOnly)
	}
	return nil
}

// remounted reports that a medium which was read-only at Open no longer is.
func (s *Store) remounted() bool {
	traits, err := s.backend.Traits(context.Background())
	return err == nil && traits.Writable
}

// Remote reports whether the store is behind a URL.
func (s *Store) Remote() bool { return s.traits.Remote }

// Traffic returns the bytes moved from and to the medium since Open.
func (s *Store) Traffic() (read, written int64) { return s.bytesRead.Load(), s.bytesWritten.Load() }

func (s *Store) read(ctx context.Context, name string) ([]byte, error) {
	data, err := s.backend.Read(ctx, name)
	s.bytesRead.Add(int64(len(data)))
	return data, err
}

func (s *Store) readAt(ctx context.Context, name string, p []byte, offset int64) error {
	s.bytesRead.Add(int64(len(p)))
	return s.backend.ReadAt(ctx, name, p, offset)
}

func (s *Store) write(ctx context.Context, name string, data []byte) error {
	return s.countWrite(data, s.backend.Write(ctx, name, data))
}

func (s *Store) swap(ctx context.Context, name string, old, data []byte) error {
	return s.countWrite(data, s.backend.Swap(ctx, name, old, data))
}

func (s *Store) countWrite(data []byte, err error) error {
	if err == nil {
		s.bytesWritten.Add(int64(len(data)))
	}
	return explainFull(err)
}
