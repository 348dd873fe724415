package runner

import (
	"context"

	"github.com/transpart/transpart/isr/migrate"
)

// Reception waits for a parcel that is in use on another PC.
type Reception struct {
	*migrate.Receiver
	config Config
	notice func(string)
}

// Listen takes the store, the options and the socket from config. The caller
// closes the reception after the run that it gave.
func Listen(ctx context.Context, config Config, to migrate.Destination) (*Reception, error) {
	to.Store, to.Options, to.Socket = config.Store, config.Options, config.Socket
	receiver, err := migrate.Listen(ctx, to)
	if err != nil {
		return nil, err
	}
	return &Reception{receiver, config, to.Notice}, nil
}

// Accept returns at the switch, with a run that has started.
func (p *Reception) Accept(ctx context.Context) (*Run, error) {
	arrival, err := p.Receiver.Accept(ctx)
	if err != nil {
		return nil, err
	}
	r := &Run{Session: arrival.Session, Guest: arrival.Guest, Arrival: arrival, config: p.config}
	r.undo = append(r.undo, func() error {
		arrival.Close()
		return nil
	})
	// The other PC has let go, so nothing is worth ending for.
	if err := r.listen(); err != nil && p.notice != nil {
		p.notice("It goes on without its control socket: " + err.Error())
	}
	r.connect()
	return r, nil
}
