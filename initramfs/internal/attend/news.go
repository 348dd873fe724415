package attend

import (
	"log"
	"sync"

	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/isr/session"
)

// News is what the session has to say from the background. What endangers the
// user's work interrupts the guest, once for each kind. The rest waits in the menu.
type News struct {
	mutex   sync.Mutex
	urgent  []dialog.Page
	told    map[session.EventKind]bool
	warning []string // the latest, until a checkpoint succeeds
}

// Add takes a session's event.
func (n *News) Add(event session.Event) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	page := dialog.Page{Text: []string{event.Message}}
	switch event.Kind {
	case session.Checkpointed:
		log.Print("checkpoint saved")
		n.warning = nil
		delete(n.told, session.Failure)
		return
	case session.NearlyFull:
		page.ID, page.Tone, page.Title = dialog.NearlyFull, dialog.Warning, "The stick is nearly full"
	case session.Failure:
		page.ID, page.Tone, page.Title = dialog.Notice, dialog.Bad, "Your work may not be reaching the stick"
	}
	log.Print(event.Message)
	n.warning = []string{event.Message}
	if page.ID != "" && !n.told[event.Kind] {
		if n.told == nil {
			n.told = map[session.EventKind]bool{}
		}
		n.told[event.Kind] = true
		n.urgent = append(n.urgent, page)
	}
}

// Notice takes a sentence about a guest that does not run as usual.
func (n *News) Notice(text string) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	log.Print(text)
	n.urgent = append(n.urgent, dialog.Page{ID: dialog.Notice, Tone: dialog.Warning, Title: "Not quite as usual", Text: []string{text}})
}

func (n *News) pending() bool {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	return len(n.urgent) > 0
}

func (n *News) takeUrgent() (pages []dialog.Page) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	pages, n.urgent = n.urgent, nil
	return pages
}

func (n *News) lastWarning() []string {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	return n.warning
}
