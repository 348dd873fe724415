package dialog

import (
	"context"
	"errors"
	"log"
	"slices"
	"sync"
)

// ErrPowerButton is the answer to any question when the power button is pressed.
var ErrPowerButton = errors.New("the power button was pressed")

// ErrBack is the answer when the user leaves a page that asks for a secret.
var ErrBack = errors.New("the user went back")

// Front shows pages to the user.
type Front interface {
	// Show replaces what is shown. Calls come one at a time.
	Show(Shown)
}

// Shown is a page on its way to the fronts.
type Shown struct {
	Page
	// Turn stays the same while a page is only brought up to date, so that a
	// front can keep what has been typed.
	Turn int

	replies chan reply // nil when nothing is asked
}

type reply struct {
	text string
	err  error
}

// Answer answers the page. It never blocks, and a late answer is dropped.
func (s Shown) Answer(text string) { s.send(reply{text: text}) }

// GoBack ends the question with ErrBack.
func (s Shown) GoBack() { s.send(reply{err: ErrBack}) }

func (s Shown) send(r reply) {
	select {
	case s.replies <- r:
	default:
	}
}

// Dialog is a conversation. One goroutine leads it; others may interrupt.
type Dialog struct {
	mutex  sync.Mutex
	fronts []Front
	turns  int
	// stack has the leader's page at the bottom and interruptions above it.
	stack []*Shown
}

// New starts a conversation with its first page.
func New(first Page) *Dialog { return &Dialog{stack: []*Shown{{Page: first}}} }

// Add shows this and all later pages on one more front.
func (d *Dialog) Add(front Front) {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	d.fronts = append(d.fronts, front)
	front.Show(d.top())
}

func (d *Dialog) top() Shown { return *d.stack[len(d.stack)-1] }

// change alters the stack, and shows its top.
func (d *Dialog) change(alter func()) {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	alter()
	for _, front := range d.fronts {
		front.Show(d.top())
	}
}

// turn numbers a page. Only its kind is logged: its text may name a parcel.
func (d *Dialog) turn(page Page, replies chan reply) *Shown {
	log.Printf("page %s", page.ID)
	d.turns++
	return &Shown{Page: page, Turn: d.turns, replies: replies}
}

// Current returns the kind of the leader's page.
func (d *Dialog) Current() ID {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	return d.stack[0].ID
}

// Show shows a page that asks nothing.
func (d *Dialog) Show(page Page) {
	d.change(func() { d.stack[0] = d.turn(page, nil) })
}

// Update changes the leader's page, if it is still of the given kind.
func (d *Dialog) Update(id ID, update func(*Page)) {
	d.change(func() {
		if d.stack[0].ID == id {
			update(&d.stack[0].Page)
		}
	})
}

// Ask shows a page and returns the chosen key or the typed secret.
func (d *Dialog) Ask(ctx context.Context, page Page) (string, error) {
	replies := make(chan reply, 1)
	d.change(func() { d.stack[0] = d.turn(page, replies) })
	return await(ctx, replies)
}

// Interrupt covers whatever is shown until page is answered or ctx ends.
func (d *Dialog) Interrupt(ctx context.Context, page Page) (string, error) {
	replies := make(chan reply, 1)
	d.change(func() { d.stack = append(d.stack, d.turn(page, replies)) })
	defer d.change(func() {
		d.stack = slices.DeleteFunc(d.stack, func(s *Shown) bool { return s.replies == replies })
	})
	return await(ctx, replies)
}

func await(ctx context.Context, replies chan reply) (string, error) {
	select {
	case r := <-replies:
		return r.text, r.err
	case <-ctx.Done():
		return "", context.Cause(ctx)
	}
}

// PressPower ends the question that is shown with ErrPowerButton.
func (d *Dialog) PressPower() {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	d.top().send(reply{err: ErrPowerButton})
}

// PressChord answers the Running page, which waits for nothing else.
func (d *Dialog) PressChord() {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	if top := d.top(); top.ID == Running {
		top.Answer(OK)
	}
}
