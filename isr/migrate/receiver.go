package migrate

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"github.com/transpart/transpart/isr/internal/link"
	"github.com/transpart/transpart/isr/machine"
	"github.com/transpart/transpart/isr/session"
	"github.com/transpart/transpart/isr/store"
)

// Destination says where a session is to arrive, and how it goes on there.
type Destination struct {
	// Listen is the HOST:PORT on which to wait.
	Listen     string
	Passphrase []byte

	Store *store.Store
	// Name is the parcel that gets the new version. It need not exist. If
	// it is empty, the parcel has the same name as at the source.
	Name    string
	Options session.Options
	Cache   session.Cache
	// Socket, if set, is where the disk is served from the switch on. Otherwise
	// a guest runs on it, with Machine; a disk that comes alone is booted.
	Socket  string
	Machine machine.Config

	// Notice, if set, gets sentences for the user, one at a time.
	Notice func(string)
	// Trouble, if set, gets in its place those that say why an arrival is stuck after its switch.
	Trouble func(string)
}

// Receiver waits for one migration.
type Receiver struct {
	to       Destination
	listener *link.Listener
	// unused is a session that holds the parcel's lock for the next attempt.
	unused   *session.Session
	noticing sync.Mutex
}

// Listen locks the parcel and starts to listen. The caller must Close the
// receiver, after the session that it gave has ended.
func Listen(ctx context.Context, to Destination) (*Receiver, error) {
	if to.Options.Discard {
		return nil, errors.New("a session that arrives must be saved, so it cannot discard its changes")
	}
	if err := os.MkdirAll(to.Cache.Dir, 0o700); err != nil {
		return nil, fmt.Errorf("cannot use %s as the cache: %w; give --cache a folder that you can write to", to.Cache.Dir, err)
	}
	r := &Receiver{to: to}
	var err error
	r.listener, err = link.Listen(to.Listen, to.Passphrase, func(peer net.Addr) {
		r.notice("Refused %v, which gave another passphrase or pairing code.", peer)
	})
	if err != nil {
		return nil, fmt.Errorf("cannot listen on %s: %w; give an address of this PC and a free port", to.Listen, err)
	}
	if to.Name == "" {
		return r, nil
	}
	if r.unused, err = session.Expect(ctx, to.Store, to.Name, to.Options); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Receiver) notice(format string, values ...any) {
	r.noticing.Lock()
	defer r.noticing.Unlock()
	if r.to.Notice != nil {
		r.to.Notice(fmt.Sprintf(format, values...))
	}
}

func (r *Receiver) trouble(format string, values ...any) {
	if r.to.Trouble == nil {
		r.notice(format, values...)
		return
	}
	r.noticing.Lock()
	defer r.noticing.Unlock()
	r.to.Trouble(fmt.Sprintf(format, values...))
}

// Addr is the address on which the receiver listens.
func (r *Receiver) Addr() net.Addr { return r.listener.Addr() }

// Close stops listening.
func (r *Receiver) Close() {
	r.listener.Close()
	if r.unused != nil {
		_ = r.unused.Close() // it has written nothing
	}
}

// caller is a source that has connected, with its first message.
type caller struct {
	*link.Conn
	kind  link.Kind
	hello hello
}

// nextCaller returns the next source that says what it wants.
func (r *Receiver) nextCaller(ctx context.Context) (caller, error) {
	for {
		var c caller
		select {
		case <-ctx.Done():
			return c, ctx.Err()
		case c.Conn = <-r.listener.Accepted():
		}
		stop := context.AfterFunc(ctx, c.Close)
		kind, payload, err := c.Receive()
		stop()
		if c.kind = kind; err == nil && (kind == kindHello || kind == kindRejoin) && json.Unmarshal(payload, &c.hello) == nil {
			return c, nil
		}
		refuse(c.Conn, errProtocol)
	}
}

// refuse says why it hangs up. Closing with data unread would reset the
// connection, and could take the reason with it.
func refuse(conn *link.Conn, reason error) {
	timer := time.AfterFunc(2*time.Second, conn.Close)
	defer timer.Stop()
	for err := conn.Send(kindRefusal, []byte(reason.Error())); err == nil; {
		var kind link.Kind
		if kind, _, err = conn.Receive(); kind == kindRefusal {
			break
		}
	}
	conn.Close()
}

var (
	errBusy      = errors.New("it is receiving from another PC")
	errForgotten = errors.New("it was restarted, and has lost what it had received")
)

// Accept returns at the switch of the first migration that gets that far, with
// the session in use. It outlasts those that fail earlier.
func (r *Receiver) Accept(ctx context.Context) (*Arrival, error) {
	for c := (caller{}); ; {
		var err error
		if c.Conn == nil {
			if c, err = r.nextCaller(ctx); err != nil {
				return nil, err
			}
		}
		if c.kind != kindHello {
			refuse(c.Conn, errForgotten)
			c = caller{}
			continue
		}
		if r.unused == nil {
			if r.unused, err = session.Expect(ctx, r.to.Store, cmp.Or(r.to.Name, c.hello.Name), r.to.Options); err != nil {
				refuse(c.Conn, err)
				r.notice("Refused %v: %v.", c.Peer(), err)
				c = caller{}
				continue
			}
		}
		a := newArrival(r, r.unused, c.hello)
		r.unused = nil
		from := c.Peer()
		if c, err = a.approach(ctx, c); err == nil {
			if err := a.start(c); err != nil {
				return nil, err
			}
			return a, nil
		}
		a.discard()
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		r.notice("The migration from %v failed before its switch (%v). Waiting for another.", from, err)
	}
}
