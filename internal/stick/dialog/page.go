// Package dialog is the appliance's conversation with its user: pages that
// state something or ask something, shown on every front at once. The first
// answer from any front counts.
package dialog

import "time"

// ID names a kind of page, so that a program on the serial port can follow along.
type ID string

// The pages, in the order of a session.
const (
	Starting       ID = "starting"
	FindStick      ID = "find-stick"
	BadSettings    ID = "bad-settings"
	Layout         ID = "layout"
	NewPassphrase  ID = "new-passphrase"
	SamePassphrase ID = "same-passphrase"
	Passphrase     ID = "passphrase"
	Unlocking      ID = "unlocking"
	TryAgain       ID = "wrong-passphrase"
	Import         ID = "import"
	Memory         ID = "memory"
	Importing      ID = "importing"
	Server         ID = "server"
	Connecting     ID = "connecting"
	ServerSecret   ID = "server-passphrase"
	RemoteParcel   ID = "server-parcel"
	Pulling        ID = "pulling"
	Parcel         ID = "parcel"
	Recovery       ID = "recovery"
	StoreFull      ID = "store-full"
	Pruning        ID = "pruning"
	NoKVM          ID = "no-virtualisation"
	Scanning       ID = "scanning"
	Consent        ID = "consent"
	NothingToLend  ID = "nothing-to-borrow"
	Borrowing      ID = "borrowing"
	Loading        ID = "loading"
	CannotResume   ID = "cannot-resume"
	Running        ID = "running"
	Menu           ID = "menu"
	Drives         ID = "drives"
	Waiting        ID = "waiting-for-guest"
	MoveAddress    ID = "move-address"
	MoveCode       ID = "move-code"
	Moving         ID = "moving"
	Following      ID = "move-finishing"
	Notice         ID = "notice"
	StickMissing   ID = "stick-missing"
	NearlyFull     ID = "nearly-full"
	Saving         ID = "saving"
	SaveFailed     ID = "save-failed"
	Finishing      ID = "finishing"
	Saved          ID = "saved"
	Goodbye        ID = "goodbye" // the user left before a guest ran
	Failure        ID = "failure"
)

// The keys of choices that programs make.
const (
	OK       = "ok"
	Back     = "back"
	Restart  = "restart"
	Borrow   = "borrow"
	Decline  = "decline"
	Boot     = "boot"
	Resume   = "resume"
	Suspend  = "suspend"
	Emulate  = "emulate"
	ShutDown = "shutdown"
	HandOver = "drive"
	TakeBack = "eject"
	Move     = "move"
	Receive  = "+receive" // no parcel has this name
	NoParcel = "+none"
	Pull     = "pull"
	Prune    = "prune"
	DiskOnly = "disk"
	PowerOff = "off"
)

// Tone is how a page should strike the reader.
type Tone int

// The tones.
const (
	Plain Tone = iota
	Good
	Warning
	Bad
)

// Page is all that the user sees at one time.
type Page struct {
	ID    ID
	Tone  Tone
	Title string
	// Banner, if set, is a few words that must be seen from across the room.
	Banner string
	Rows   []Row
	Text   []string // paragraphs
	// Status is a line that changes while the page is shown.
	Status   string
	Progress *Progress

	// A page asks for one of its Choices, of which the first is the default, or for a Secret.
	Choices []Choice
	Secret  bool
	// Revealed shows a Secret as it is typed.
	Revealed bool
}

// Row is an item in a list, such as a volume with its verdict.
type Row struct {
	Tone          Tone
	Name, Summary string
	Detail        string
}

// Choice is a possible answer.
type Choice struct{ Key, Label string }

// Progress is how far a long step has come.
type Progress struct {
	Done, Total int64
	Elapsed     time.Duration
}

// Fraction is between 0 and 1.
func (p Progress) Fraction() float64 {
	if p.Total <= 0 {
		return 0
	}
	return min(1, float64(p.Done)/float64(p.Total))
}

// Left estimates the time to go, once there is enough to go by.
func (p Progress) Left() (left time.Duration, known bool) {
	done := p.Fraction()
	if done == 0 || p.Elapsed < time.Second {
		return 0, false
	}
	return time.Duration(float64(p.Elapsed) * (1 - done) / done).Round(time.Second), true
}
